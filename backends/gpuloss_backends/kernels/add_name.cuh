// One step of the name-by-name recursion, on a law whose levels lie `stride` numbers apart.

// Of the levels below the last, only those from `low` up to `high` hold any probability.
struct Band { long long low, high; };

// Adds a name that defaults with the probability ndtr(x), and then raises the level by `size`.
__device__ Band add_name(
    double* law, long long stride, long long last, Band band, double x, double size,
    double negligible)
{
    const double tail = 0.5 * erfc(fabs(x) * 0.7071067811865476);
    const double p = x < 0.0 ? tail : 1.0 - tail, q = x < 0.0 ? 1.0 - tail : tail;
    size = fmin(size, last + 1.0);
    const long long whole = (long long)size;
    const double far = p * (size - whole), near = p - far;
    long long low = band.low, high = band.high;
    for (long long level = high - 1; level >= low; --level) {
        const double here = law[level * stride];
        const long long next = level + whole;
        law[level * stride] = q * here;
        law[(next < last ? next : last) * stride] += near * here;
        if (far > 0.0) law[(next < last ? next + 1 : last) * stride] += far * here;
    }
    high = high + whole < last ? high + whole + 1 : last;
    while (high > low && law[(high - 1) * stride] < negligible) law[--high * stride] = 0.0;
    while (low < high && law[low * stride] < negligible) law[low++ * stride] = 0.0;
    return {low, high};
}
