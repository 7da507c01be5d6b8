// Adds one term of the uniformization series to the result, and prepares the next.
// A thread owns one level of one row, and writes nothing that another thread of the launch reads.
extern "C" __global__ void add_term(
    long long rows, long long regimes, long long levels, long long times, long long joint,
    long long term,
    const double* __restrict__ switching,    // (rows, regimes, regimes)
    const double* __restrict__ lifting,      // (rows, regimes)
    const double* __restrict__ at_risk,      // (levels,)
    const double* __restrict__ jumps,        // (rows, times)
    const double* __restrict__ terms,        // (rows,)
    const double* __restrict__ state,        // (rows, regimes, levels)
    const double* __restrict__ weight,       // (rows, times)
    double* __restrict__ next_state,         // (rows, regimes, levels)
    double* __restrict__ next_weight,        // (rows, times)
    double* __restrict__ result)             // (rows, times, regimes or 1, levels)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * levels) return;
    const long long row = thread / levels, level = thread % levels;
    // A row whose series has ended costs nothing.
    if (term >= terms[row]) return;
    const long long first_state = row * regimes * levels + level;
    const double* here = state + first_state;

    for (long long t = row * times + level; t < (row + 1) * times; t += levels)
        next_weight[t] = weight[t] * jumps[t] / (term + 1);

    double all_regimes = 0.0;
    for (long long to = 0; to < regimes; ++to) {
        const double mass = here[to * levels];
        double defaults = -at_risk[level] * mass;
        if (level > 0) defaults += at_risk[level - 1] * here[to * levels - 1];
        double change = defaults * lifting[row * regimes + to];
        for (long long from = 0; from < regimes; ++from) {
            const double chance = switching[(row * regimes + from) * regimes + to];
            if (chance != 0.0) change += chance * here[from * levels];
        }
        next_state[first_state + to * levels] = mass + change;
        all_regimes += mass;
    }

    for (long long t = row * times; t < (row + 1) * times; ++t) {
        if (weight[t] == 0.0) continue;
        if (!joint) {
            result[t * levels + level] += weight[t] * all_regimes;
            continue;
        }
        for (long long regime = 0; regime < regimes; ++regime)
            result[(t * regimes + regime) * levels + level] += weight[t] * here[regime * levels];
    }
}
