#include "philox.cuh"

// Follows one path of one row to the last time.
extern "C" __global__ void sum_path(
    long long rows, long long dates, long long paths, long long first_path,
    long long key_low, long long key_high,
    const long long* __restrict__ stream_numbers,  // (rows,)
    const double* __restrict__ times,              // (dates,)
    const double* __restrict__ process,            // (rows, 6)
    double* __restrict__ sums)                     // (rows, dates, paths)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * paths) return;
    const long long row = thread / paths, path = thread % paths;
    const double* own = process + 6 * row;
    const double bound = own[0], level = own[1], decay = own[2];
    const double scale = own[3], power = own[4], discount = own[5];

    double arrival = 0.0, sum = 0.0;
    for (long long event = 0, date = 0;; ++event) {
        const Uniforms drawn =
            uniforms(key_low, key_high, event, stream_numbers[row], first_path + path);
        arrival -= log(drawn.gap);
        const double when = arrival / bound;
        for (; date < dates && times[date] < when; ++date)
            sums[(row * dates + date) * paths + path] = sum;
        if (date == dates) return;
        if (drawn.height * bound < level * exp(-decay * when)) {
            const double size = -log(drawn.mark);
            sum += scale * (power == 1.0 ? size : pow(size, power)) * exp(-discount * when);
        }
    }
}
