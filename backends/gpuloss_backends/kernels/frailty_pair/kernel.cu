// A thread for each case, node and count: a binomial probability of the early or the late class.
extern "C" __global__ void tabulate(
    long long cases, long long points, long long width, long long node_rows, long long late,
    long long first_size, long long second_size, double least, double most,
    const double* __restrict__ early,     // (cases,)
    const double* __restrict__ loadings,  // (cases, 2)
    const double* __restrict__ drifts,    // (cases, 2)
    const double* __restrict__ choices,   // (2, width)
    const double* __restrict__ nodes,     // (node_rows, points), for 1 row or for each case
    double* __restrict__ table)           // (cases, points, width)
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= cases * points * width) return;
    const long long count = thread % width, point = thread / width % points;
    const long long own = thread / (width * points), which = early[own] > 0.0 ? 1 - late : late;
    const long long size = which ? second_size : first_size, at = 2 * own + which;
    const double z = nodes[own % node_rows * points + point];
    const double exposure = fmin(fmax(loadings[at] * z + drifts[at] / (1 + late), least), most);
    table[thread] = count > size ? 0.0 : exp(
        choices[which * width + count] + count * log(-expm1(-exposure)) - (size - count) * exposure);
}

// A thread for each case: the law of the late class's final count, given each present one.
extern "C" __global__ void leave_out(
    long long cases, long long width, long long first_size, long long second_size,
    const double* __restrict__ early,  // (cases,)
    const double* __restrict__ laws,   // (cases, width), given a present count of 0
    double* __restrict__ moves)        // (cases, width, width), zeroed
{
    const long long own = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (own >= cases) return;
    const long long size = early[own] > 0.0 ? first_size : second_size;
    const long long end = size < width ? size + 1 : width;
    double* row = moves + own * width * width;
    for (long long k = 0; k < end; ++k) row[k] = laws[own * width + k];
    for (long long present = 0; present + 1 < end; ++present, row += width) {
        const double share = 1.0 / (size - present);
        for (long long k = present + 1; k < end; ++k)
            row[width + k] = share * ((k - present) * row[k] + (size - k + 1) * row[k - 1]);
    }
}
