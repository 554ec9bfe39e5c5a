// Sums of products over risks, for listed atoms and for END's angles.
//
// In term i, risk k's factor blends its pair by blends[i]. If there is no blend (`picks` is set),
// bit k % 8 of bits[k / 8][i] picks one of the two instead.

struct Terms {
    const unsigned char* bits;
    const double2* blends;
    i64 count, picks;

    __device__ double2 factor(Pair p, i64 k, i64 i) const {
        if (picks) return bits[k / 8 * count + i] >> k % 8 & 1 ? p.high : p.low;
        return p.low * blends[2 * i] + p.high * blends[2 * i + 1];
    }
};

__device__ inline double2 power(double2 base, i64 count) {
    double2 result = real(1);
    for (; count; count >>= 1) {
        if (count & 1) result = result * base;
        if (count > 1) base = base * base;
    }
    return result;
}

// out[segment][term][f]
KERNEL product_segments(i64 n, const unsigned char* bits, const double2* blends, i64 count, i64 picks,
                        const double2* pairs, const i64* rows, const i64* repeats, i64 d, i64 F, double2* out) {
    THREAD(t);
    const Terms terms = {bits, blends, count, picks};
    const i64 first = t / F / count * SEGMENT, i = t / F % count, f = t % F;
    double2 total = real(1);
    for (i64 k = first; k < lesser(first + SEGMENT, d); ++k)
        total = total * power(terms.factor(load(pairs, rows[k], f, F), k, i), repeats[k]);
    out[t] = total;
}

// For each term and frequency, its weight times the product of all segments but one.
KERNEL product_others(i64 n, const double2* parts, const double2* weights, i64 segments, double2* out) {
    THREAD(t);
    double2 head = weights[t], tail = real(1);
    for (i64 s = 0; s < segments; ++s) {
        out[s * n + t] = head;
        head = head * parts[s * n + t];
    }
    for (i64 s = segments - 1; s >= 0; --s) {
        out[s * n + t] = out[s * n + t] * tail;
        tail = tail * parts[s * n + t];
    }
}

// Adds to `out` the derivatives of the sum by the pair of one copy of each risk.
KERNEL product_cotangents(i64 n, const unsigned char* bits, const double2* blends, i64 count, i64 picks,
                          const double2* pairs, const i64* rows, const i64* repeats, i64 d, i64 F,
                          const double2* others, double2* scratch, double2* out) {
    THREAD(t);
    const Terms terms = {bits, blends, count, picks};
    const Pair only_low = {real(1), real(0)}, only_high = {real(0), real(1)};
    const i64 segment = t / F, f = t % F, first = segment * SEGMENT, end = lesser(first + SEGMENT, d);
    for (i64 i = 0; i < count; ++i) {
        double2 head = others[(segment * count + i) * F + f], tail = real(1);
        for (i64 k = first; k < end; ++k) {
            const double2 factor = terms.factor(load(pairs, rows[k], f, F), k, i);
            head = head * power(factor, repeats[k] - 1);
            scratch[k * F + f] = head;
            head = head * factor;
        }
        for (i64 k = end - 1; k >= first; --k) {
            const double2 rest = scratch[k * F + f] * tail;
            const Pair so_far = load(out, k, f, F);
            store(out, k, f, F, {so_far.low + rest * terms.factor(only_low, k, i),
                                 so_far.high + rest * terms.factor(only_high, k, i)});
            tail = tail * power(terms.factor(load(pairs, rows[k], f, F), k, i), repeats[k]);
        }
    }
}

// out[k] is the sum over K states of cotangents[k] times directions[rows[k]].
KERNEL along(i64 n, const double2* cotangents, const double2* directions, const i64* rows, i64 K, i64 F,
             double2* out) {
    THREAD(t);
    const i64 k = t / F, f = t % F;
    double2 total = real(0);
    for (i64 state = 0; state < K; ++state)
        total = total + cotangents[(k * K + state) * F + f] * directions[(rows[k] * K + state) * F + f];
    out[t] = total;
}
