#include "add_name.cuh"

// A thread for each case and node. Neighbouring nodes are neighbours in memory.
extern "C" __global__ void add_names(
    long long cases, long long names, long long count, long long levels, double negligible,
    const double* __restrict__ offsets,  // (cases, names)
    const double* __restrict__ slopes,   // (cases, names)
    const double* __restrict__ sizes,    // (cases, names)
    const double* __restrict__ nodes,    // (cases, count)
    const double* __restrict__ weights,  // (cases, count)
    double* __restrict__ laws)           // (cases, levels, count), zeroed
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= cases * count || weights[thread] == 0.0) return;
    const long long own = thread / count, last = levels - 1;
    double* law = laws + own * levels * count + thread % count;
    law[0] = weights[thread];
    Band band = {0, last > 0};
    for (long long name = own * names; name < (own + 1) * names && band.low < band.high; ++name) {
        const double x = offsets[name] - slopes[name] * nodes[thread];
        band = add_name(law, count, last, band, x, sizes[name], negligible);
    }
}
