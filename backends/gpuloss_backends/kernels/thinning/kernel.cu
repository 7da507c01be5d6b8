// Philox4x32-10: replaces a counter by four random words.
__device__ void philox(unsigned int c[4], unsigned int k0, unsigned int k1)
{
    for (int turn = 0; turn < 10; ++turn) {
        const unsigned long long one = 0xD2511F53ull * c[0], two = 0xCD9E8D57ull * c[2];
        c[0] = (unsigned int)(two >> 32) ^ c[1] ^ k0;
        c[1] = (unsigned int)two;
        c[2] = (unsigned int)(one >> 32) ^ c[3] ^ k1;
        c[3] = (unsigned int)one;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
}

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
    const double per_word = 1.0 / 4294967296.0, per_48_bits = per_word / 65536.0;

    double arrival = clock[thread];
    for (long long event = 0; event < count; ++event) {
        unsigned int c[4] = {(unsigned int)(first + event), (unsigned int)stream_numbers[stream],
                             (unsigned int)number, (unsigned int)(number >> 32)};
        philox(c, (unsigned int)key_low, (unsigned int)key_high);
        const long long at = (stream * count + event) * paths + path;
        arrival -= log((c[0] * 65536.0 + (c[3] >> 16) + 0.5) * per_48_bits);
        result[at] = arrival;
        result[at + plane] = (c[1] + 0.5) * per_word;
        result[at + 2 * plane] = (c[2] * 65536.0 + (c[3] & 0xFFFFu) + 0.5) * per_48_bits;
    }
}
