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
    // Of the levels below the last, only those from `low` up to `high` hold any probability.
    long long low = 0, high = last > 0;
    for (long long name = own * names; name < (own + 1) * names && low < high; ++name) {
        const double x = offsets[name] - slopes[name] * nodes[thread];
        const double tail = 0.5 * erfc(fabs(x) * 0.7071067811865476);
        const double p = x < 0.0 ? tail : 1.0 - tail, q = x < 0.0 ? 1.0 - tail : tail;
        const double size = fmin(sizes[name], (double)levels);
        const long long whole = (long long)size;
        const double far = p * (size - whole), near = p - far;
        for (long long level = high - 1; level >= low; --level) {
            const double here = law[level * count];
            const long long next = level + whole;
            law[level * count] = q * here;
            law[(next < last ? next : last) * count] += near * here;
            if (far > 0.0) law[(next < last ? next + 1 : last) * count] += far * here;
        }
        high = high + whole < last ? high + whole + 1 : last;
        while (high > low && law[(high - 1) * count] < negligible) law[--high * count] = 0.0;
        while (low < high && law[low * count] < negligible) law[low++ * count] = 0.0;
    }
}
