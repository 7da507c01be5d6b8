// A thread for each row and point: one over the sum of its terms.
extern "C" __global__ void normalise(
    long long all_points, long long size, double nearest,
    const double* __restrict__ points,      // (rows, count)
    const double* __restrict__ knots,       // (size,)
    const double* __restrict__ numerators,  // (size,)
    double* __restrict__ scales)            // (rows, count)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= all_points) return;
    double total = 0.0;
    for (long long j = 0; j < size; ++j) total += numerators[j] / (points[thread] - knots[j] + nearest);
    scales[thread] = 1.0 / total;
}

// As in cuda.py: this many sums share each division.
#define TILE 8

// A thread for each row, tile of sums and knot.
extern "C" __global__ void gather(
    long long rows, long long weight_rows, long long sums, long long count, long long size,
    double nearest,
    const double* __restrict__ weights,  // (weight_rows, sums, count), for 1 row or for each
    const double* __restrict__ points,
    const double* __restrict__ knots,
    const double* __restrict__ numerators,
    const double* __restrict__ scales,
    double* __restrict__ result)         // (rows, sums, size)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long tiles = (sums + TILE - 1) / TILE;
    if (thread >= rows * tiles * size) return;
    const long long j = thread % size, first = thread / size % tiles * TILE;
    const long long row = thread / (size * tiles);
    const double* own = weights + (row % weight_rows * sums + first) * count;
    double totals[TILE] = {};
    for (long long q = 0; q < count; ++q) {
        const long long at = row * count + q;
        const double cardinal = numerators[j] / (points[at] - knots[j] + nearest) * scales[at];
        for (int s = 0; s < TILE; ++s)
            if (first + s < sums) totals[s] += own[s * count + q] * cardinal;
    }
    for (int s = 0; s < TILE; ++s)
        if (first + s < sums) result[(row * sums + first + s) * size + j] = totals[s];
}
