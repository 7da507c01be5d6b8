#include "add_name.cuh"

// Overwrites a law with another, and returns its band.
__device__ Band inherit(double* law, const double* parent, long long stride, long long last)
{
    Band band = {0, 0};
    for (long long level = 0; level < last; ++level) {
        if ((law[level * stride] = parent[level * stride]) == 0.0) continue;
        if (band.high == 0) band.low = level;
        band.high = level + 1;
    }
    return band;
}

// Returns by how much one more default of `size` raises the expected payoff.
__device__ double gain(
    const double* law, long long stride, long long last, const double* payoff, double size)
{
    size = fmin(size, last + 1.0);
    const long long whole = (long long)size;
    double total = 0.0;
    for (long long level = 0; level < last; ++level) {
        const long long next = level + whole;
        const double near = payoff[next < last ? next : last];
        const double far = payoff[next < last ? next + 1 : last];
        total += law[level * stride] * (near - payoff[level] + (size - whole) * (far - near));
    }
    return total;
}

// A thread for each case and node. Law number d lacks the aligned run of 2**d names around the
// current one. Neighbouring nodes are neighbours in memory.
extern "C" __global__ void halve(
    long long cases, long long names, long long scenarios, long long contracts, long long count,
    long long depth, long long levels, double negligible,
    const double* __restrict__ offsets,  // (cases, names)
    const double* __restrict__ slopes,   // (cases, names)
    const double* __restrict__ sizes,    // (cases, names)
    const double* __restrict__ changed,  // (cases, scenarios, names)
    const double* __restrict__ payoffs,  // (cases, contracts, levels)
    const double* __restrict__ nodes,    // (cases, count)
    const double* __restrict__ weights,  // (cases, count)
    double* laws,                        // (cases, depth + 1, levels, count), zeroed
    double* __restrict__ effects)        // (cases, names, scenarios, contracts, count), zeroed
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= cases * count || weights[thread] == 0.0) return;
    const long long own = thread / count, node = thread % count, last = levels - 1;
    const long long pool = own * names, length = levels * count;
    const double z = nodes[thread];
    double* innermost = laws + own * (depth + 1) * length + node;
    innermost[depth * length] = weights[thread];
    for (long long name = 0; name < names; ++name) {
        for (long long d = depth - 1; d >= 0; --d) {
            const long long run = 1LL << d, first = name ^ run;
            if (name & (run - 1)) continue;
            double* law = innermost + d * length;
            Band band = inherit(law, law + length, count, last);
            for (long long i = first; i < first + run && i < names && band.low < band.high; ++i) {
                const double x = offsets[pool + i] - slopes[pool + i] * z;
                band = add_name(law, count, last, band, x, sizes[pool + i], negligible);
            }
        }
        const long long at = pool + name;
        const double shift = slopes[at] * z, now = erfc((shift - offsets[at]) * 0.7071067811865476);
        for (long long contract = 0; contract < contracts; ++contract) {
            const double* payoff = payoffs + (own * contracts + contract) * levels;
            const double slope = gain(innermost, count, last, payoff, sizes[at]);
            for (long long scenario = 0; scenario < scenarios; ++scenario) {
                const double offset = changed[(own * scenarios + scenario) * names + name];
                const double rise = 0.5 * (erfc((shift - offset) * 0.7071067811865476) - now);
                effects[((at * scenarios + scenario) * contracts + contract) * count + node] =
                    rise * slope;
            }
        }
    }
}
