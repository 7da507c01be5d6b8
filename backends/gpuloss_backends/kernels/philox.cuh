// The uniforms of gpuloss_backends.philox, from Philox4x32-10.
struct Uniforms { double gap, height, mark; };

__device__ Uniforms uniforms(
    unsigned int k0, unsigned int k1, unsigned int event, unsigned int stream, long long path)
{
    unsigned int c0 = event, c1 = stream, c2 = (unsigned int)path, c3 = (unsigned int)(path >> 32);
    for (int turn = 0; turn < 10; ++turn) {
        const unsigned long long one = 0xD2511F53ull * c0, two = 0xCD9E8D57ull * c2;
        c0 = (unsigned int)(two >> 32) ^ c1 ^ k0;
        c1 = (unsigned int)two;
        c2 = (unsigned int)(one >> 32) ^ c3 ^ k1;
        c3 = (unsigned int)one;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
    const double per_word = 1.0 / 4294967296.0, per_48_bits = per_word / 65536.0;
    return {(c0 * 65536.0 + (c3 >> 16) + 0.5) * per_48_bits, (c1 + 0.5) * per_word,
            (c2 * 65536.0 + (c3 & 0xFFFFu) + 0.5) * per_48_bits};
}
