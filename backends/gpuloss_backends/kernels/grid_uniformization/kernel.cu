// Adds one term of the uniformization series of a grid to the result, and prepares the next.
// A thread owns one cell of one row, and writes nothing that another thread of the launch reads.
extern "C" __global__ void add_grid_term(
    long long rows, long long phases, long long cells, long long count, long long times,
    long long joint, long long next_term,
    const long long* __restrict__ moves,  // (count, 4)
    const double* __restrict__ factors,   // (factors, cells)
    const double* __restrict__ chances,   // (rows, count)
    const double* __restrict__ jumps,     // (rows, times)
    const double* __restrict__ first,     // (rows, times)
    const double* __restrict__ terms,     // (rows, times)
    const double* __restrict__ state,     // (rows, phases, cells)
    const double* __restrict__ weight,    // (rows, times)
    double* __restrict__ next_state,      // (rows, phases, cells)
    double* __restrict__ next_weight,     // (rows, times)
    double* __restrict__ weights,         // (rows, times)
    double* __restrict__ result)          // (rows, times, phases or 1, cells)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * cells) return;
    const long long row = thread / cells, cell = thread % cells;
    const double* here = state + row * phases * cells + cell;
    double* next = next_state + row * phases * cells + cell;

    for (long long t = row * times + cell; t < (row + 1) * times; t += cells) {
        weights[t] += weight[t];
        const double following = terms[t] > next_term ? weight[t] * jumps[t] / next_term : 0.0;
        next_weight[t] = first[t] == next_term ? 1.0 : following;
    }

    double all_phases = 0.0;
    for (long long phase = 0; phase < phases; ++phase) {
        next[phase * cells] = here[phase * cells];
        all_phases += here[phase * cells];
    }
    for (long long q = 0; q < count; ++q) {
        const long long origin = moves[4 * q] * cells, shift = moves[4 * q + 3];
        const double* factor = factors + moves[4 * q + 2] * cells + cell;
        const double chance = chances[row * count + q];
        next[origin] -= chance * factor[0] * here[origin];
        if (cell >= shift)
            next[moves[4 * q + 1] * cells] += chance * factor[-shift] * here[origin - shift];
    }

    for (long long t = row * times; t < (row + 1) * times; ++t) {
        if (weight[t] == 0.0) continue;
        if (!joint) {
            result[t * cells + cell] += weight[t] * all_phases;
            continue;
        }
        for (long long phase = 0; phase < phases; ++phase)
            result[(t * phases + phase) * cells + cell] += weight[t] * here[phase * cells];
    }
}
