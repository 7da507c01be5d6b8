// Moves the wavefront on: level k adds its term number front - k to the result, and prepares the next.
// A thread owns one level of one row, and writes nothing that another thread of the launch reads.
extern "C" __global__ void advance_front(
    long long rows, long long regimes, long long levels, long long series, long long terms,
    long long joint, long long front,
    const double* __restrict__ inverse,     // (rows, regimes, regimes, levels)
    const double* __restrict__ defaulting,  // (rows, regimes, levels)
    const double* __restrict__ weights,     // (series, terms)
    double* __restrict__ state,             // (rows, regimes, levels)
    double* __restrict__ inflow,            // (rows, regimes, levels)
    double* __restrict__ next_inflow,       // (rows, regimes, levels)
    double* __restrict__ result)            // (rows, series, regimes or 1, levels)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * levels) return;
    const long long row = thread / levels, level = thread % levels, term = front - level;
    if (term < 0 || term >= terms) return;
    const long long first = row * regimes * levels + level;

    double all_regimes = 0.0;
    for (long long regime = 0; regime < regimes; ++regime) {
        const long long at = first + regime * levels;
        all_regimes += state[at];
        // From here on, this thread's inflow holds the right-hand side of its solve.
        inflow[at] = level > 0 ? state[at] + inflow[at] : state[at];
    }

    for (long long s = 0; s < series; ++s) {
        const double weight = weights[s * terms + term];
        const long long place = row * series + s;
        if (!joint) {
            result[place * levels + level] += weight * all_regimes;
            continue;
        }
        for (long long regime = 0; regime < regimes; ++regime)
            result[(place * regimes + regime) * levels + level] += weight * state[first + regime * levels];
    }

    for (long long to = 0; to < regimes; ++to) {
        double solved = 0.0;
        for (long long from = 0; from < regimes; ++from)
            solved += inflow[first + from * levels]
                    * inverse[((row * regimes + from) * regimes + to) * levels + level];
        const long long at = first + to * levels;
        state[at] = 2.0 * solved - state[at];
        if (level + 1 < levels) next_inflow[at + 1] = solved * defaulting[at];
    }
}
