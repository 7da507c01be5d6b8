// A thread for each case. The package explains the bound, and has the same `growth` and `calm`.
extern "C" __global__ void fit_map(
    long long cases, long long names, long long cells, double reach, double digits, double bin,
    double largest_u, double least_growth, double calm_rate, double width_by_deviation,
    double clearance, double together,
    const double* __restrict__ offsets,  // (cases, names)
    const double* __restrict__ slopes,   // (cases, names)
    double* __restrict__ stiffness,      // (cells, cases)
    double* __restrict__ maps)           // (cases, 5)
{
    const long long own = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (own >= cases) return;
    const double half = reach / cells;
    double steepest = 1e-3, stiffest = 0.0;
    for (long long cell = 0; cell < cells; ++cell) {
        const double z = half * (2 * cell + 1 - cells);
        double sum = 0.0;
        for (long long name = own * names; name < (own + 1) * names; ++name) {
            const double offset = rint(offsets[name] / bin) * bin, slope = slopes[name];
            const double x = fmax(fabs(offset - slope * z) - (fabs(slope) * half + bin / 2), 0.0);
            const double t = calm_rate / 4 * x * x, root = 1.0 + t * (1.0 + 0.5 * t);
            sum += slope * slope / ((root * root) * (root * root));
            steepest = fmax(steepest, fabs(slope));
        }
        stiffness[cell * cases + own] = sum;
        stiffest = fmax(stiffest, sum);
    }

    double needs = 0.0, first = 0.0, second = 0.0;
    for (long long cell = 0; cell < cells; ++cell) {
        const double z = half * (2 * cell + 1 - cells), edge = fabs(z) - half;
        const double usual = 1.0 + least_growth * stiffness[cell * cases + own];
        const double root = (digits - 0.5 * edge * edge) * usual / (1.0 + stiffest);
        needs += root * root;
        first += root * root * z;
        second += root * root * z * z;
    }
    const double centre = first / needs;
    const double width = width_by_deviation * sqrt(second / needs - centre * centre + half * half);

    double step = 1e300;
    for (long long cell = 0; cell < cells; ++cell) {
        const double z = half * (2 * cell + 1 - cells), edge = fabs(z) - half;
        const double room = digits - 0.5 * edge * edge, stiff = stiffness[cell * cases + own];
        const double near = fmax(fabs(z - centre) - half, 0.0), far = fabs(z - centre) + half;
        double y = fmin(sqrt(2.0 * room / (1.0 + least_growth * stiff)), largest_u / steepest);
        y = fmin(y, clearance * hypot(width, near));
        const double sine = 2.0 * y / (hypot(far, y + width) + hypot(far, y - width));
        const double angle = sine * (1.0 + sine * sine * (1.0 / 6 + 3.0 / 40 * sine * sine));
        const double square = (steepest * y) * (steepest * y);
        const double growth = least_growth + square * (0.012 + 0.0003 * square * square);
        step = fmin(step, 6.283185307179586 * angle / (room + 0.5 * y * y * (1.0 + growth * stiff)));
    }

    const double start = asinh((-reach - centre) / width);
    const double span = asinh((reach - centre) / width) - start;
    const double gaps = ceil((span / step + 1.0) / together) * together - 1.0;
    double* map = maps + 5 * own;
    map[0] = centre;
    map[1] = width;
    map[2] = start;
    map[3] = span / gaps;
    map[4] = gaps;
}
