// What the terms from `low` up to `high` of one row give to its point k.
__device__ double contribution(
    double a, double b, const double* masses, long long support, const double* terms,
    long long low, long long high, long long k)
{
    double plain = 0.0, weighted = 0.0;
    for (long long earlier = low > k - support ? low : k - support + 1; earlier < high; ++earlier) {
        const double product = masses[k - earlier] * terms[earlier];
        plain += product;
        weighted += (k - earlier) * product;
    }
    return a * plain + b * weighted / k;
}

// A thread for each row and each point of the block: the sum over the terms before the block.
extern "C" __global__ void reach(
    long long rows, long long support, long long points, long long start, long long size,
    const double* __restrict__ a,       // (rows,)
    const double* __restrict__ b,       // (rows,)
    const double* __restrict__ masses,  // (rows, support)
    double* terms)                      // (rows, points)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * size) return;
    const long long row = thread / size, k = start + thread % size;
    double* own = terms + row * points;
    own[k] = contribution(a[row], b[row], masses + row * support, support, own, 0, start, k);
}

// A thread for each row: the block's own triangle, in order.
extern "C" __global__ void finish(
    long long rows, long long support, long long points, long long start, long long size,
    double large,
    const double* __restrict__ a,
    const double* __restrict__ b,
    const double* __restrict__ masses,
    double* __restrict__ terms,
    double* __restrict__ shrinks)       // (rows,)
{
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    double* own = terms + row * points;
    for (long long k = start; k < start + size; ++k) {
        own[k] += contribution(a[row], b[row], masses + row * support, support, own, start, k, k);
        if (fabs(own[k]) <= large) continue;
        for (long long point = 0; point < start + size; ++point) own[point] /= large;
        shrinks[row] += 1.0;
    }
}
