// Moves the wavefront on: a cell with k defaults adds its term number front - k to the result.
// A thread owns one cell of one row, and writes nothing that another thread of the launch reads.
extern "C" __global__ void advance_grid_front(
    long long rows, long long phases, long long count, long long cells, long long series,
    long long terms, long long joint, long long front,
    const long long* __restrict__ climbs,  // (count, 4): origin, target, factor, shift
    const long long* __restrict__ lags,    // (cells,)
    const double* __restrict__ inverse,    // (rows, phases, phases, cells)
    const double* __restrict__ chances,    // (rows, count)
    const double* __restrict__ factors,    // (factors, cells)
    const double* __restrict__ weights,    // (series, terms)
    const double* __restrict__ solved,     // (rows, phases, cells)
    double* __restrict__ state,            // (rows, phases, cells)
    double* __restrict__ source,           // (rows, phases, cells)
    double* __restrict__ next_solved,      // (rows, phases, cells)
    double* __restrict__ result)           // (rows, series, phases or 1, cells)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * cells) return;
    const long long row = thread / cells, cell = thread % cells, term = front - lags[cell];
    if (term < 0 || term >= terms) return;
    const long long first = row * phases * cells + cell;

    double all_phases = 0.0;
    for (long long phase = 0; phase < phases; ++phase) {
        const long long at = first + phase * cells;
        all_phases += state[at];
        source[at] = state[at];
    }
    for (long long climb = 0; climb < count; ++climb) {
        const long long* move = climbs + 4 * climb;
        const long long shift = move[3];
        if (cell >= shift)
            source[first + move[1] * cells] += solved[first + move[0] * cells - shift]
                * factors[move[2] * cells + cell - shift] * chances[row * count + climb];
    }

    for (long long s = 0; s < series; ++s) {
        const double weight = weights[s * terms + term];
        const long long place = row * series + s;
        if (!joint) {
            result[place * cells + cell] += weight * all_phases;
            continue;
        }
        for (long long phase = 0; phase < phases; ++phase)
            result[(place * phases + phase) * cells + cell] += weight * state[first + phase * cells];
    }

    for (long long to = 0; to < phases; ++to) {
        double mass = 0.0;
        for (long long from = 0; from < phases; ++from)
            mass += source[first + from * cells]
                  * inverse[((row * phases + from) * phases + to) * cells + cell];
        const long long at = first + to * cells;
        next_solved[at] = mass;
        state[at] = 2.0 * mass - state[at];
    }
}
