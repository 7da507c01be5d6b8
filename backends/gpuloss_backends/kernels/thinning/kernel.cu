#include "philox.cuh"

// Walks one path of one stream through `count` candidates.
extern "C" __global__ void walk(
    long long streams, long long paths, long long first, long long count,
    long long key_low, long long key_high,
    const long long* __restrict__ stream_numbers,  // (streams,)
    const long long* __restrict__ path_numbers,    // (paths,)
    const double* __restrict__ clock,              // (streams, paths)
    double* __restrict__ result)                   // (3, streams, count, paths)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= streams * paths) return;
    const long long stream = thread / paths, path = thread % paths;
    const long long plane = streams * count * paths, number = path_numbers[path];

    double arrival = clock[thread];
    for (long long event = 0; event < count; ++event) {
        const Uniforms drawn =
            uniforms(key_low, key_high, first + event, stream_numbers[stream], number);
        const long long at = (stream * count + event) * paths + path;
        result[at] = arrival -= log(drawn.gap);
        result[at + plane] = drawn.height;
        result[at + 2 * plane] = drawn.mark;
    }
}
