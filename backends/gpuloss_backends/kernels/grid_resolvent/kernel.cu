// Moves the wavefront on: a cell with k defaults adds its term number front - k to the result.
// A thread owns one cell of one row, and writes nothing that another thread of the launch reads.
extern "C" __global__ void advance_grid_front(
    long long rows, long long regimes, long long groups, long long cells, long long series,
    long long terms, long long joint, long long front,
    const long long* __restrict__ shifts,  // (groups,)
    const long long* __restrict__ lags,    // (cells,)
    const double* __restrict__ inverse,    // (rows, regimes, regimes, cells)
    const double* __restrict__ rates,      // (rows, groups, regimes)
    const double* __restrict__ at_risk,    // (groups, cells)
    const double* __restrict__ weights,    // (series, terms)
    const double* __restrict__ solved,     // (rows, regimes, cells)
    double* __restrict__ state,            // (rows, regimes, cells)
    double* __restrict__ source,           // (rows, regimes, cells)
    double* __restrict__ next_solved,      // (rows, regimes, cells)
    double* __restrict__ result)           // (rows, series, regimes or 1, cells)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * cells) return;
    const long long row = thread / cells, cell = thread % cells, term = front - lags[cell];
    if (term < 0 || term >= terms) return;
    const long long first = row * regimes * cells + cell;

    double all_regimes = 0.0;
    for (long long regime = 0; regime < regimes; ++regime) {
        const long long at = first + regime * cells;
        double mass = state[at];
        all_regimes += mass;
        for (long long group = 0; group < groups; ++group) {
            const long long shift = shifts[group];
            if (cell >= shift)
                mass += solved[at - shift] * at_risk[group * cells + cell - shift]
                      * rates[(row * groups + group) * regimes + regime];
        }
        source[at] = mass;
    }

    for (long long s = 0; s < series; ++s) {
        const double weight = weights[s * terms + term];
        const long long place = row * series + s;
        if (!joint) {
            result[place * cells + cell] += weight * all_regimes;
            continue;
        }
        for (long long regime = 0; regime < regimes; ++regime)
            result[(place * regimes + regime) * cells + cell] += weight * state[first + regime * cells];
    }

    for (long long to = 0; to < regimes; ++to) {
        double mass = 0.0;
        for (long long from = 0; from < regimes; ++from)
            mass += source[first + from * cells]
                  * inverse[((row * regimes + from) * regimes + to) * cells + cell];
        const long long at = first + to * cells;
        next_solved[at] = mass;
        state[at] = 2.0 * mass - state[at];
    }
}
