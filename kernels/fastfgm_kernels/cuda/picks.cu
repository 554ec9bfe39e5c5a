// A weighted sum of products of blends of ranks (see cpu/picks.py). A thread takes every groups-th term.

KERNEL blend(i64 n, const double2* factors, i64 K, i64 F, const i64* rows, const i64* starts,
             const i64* ranks, const double* shares, double2* out) {
    THREAD(t);
    const i64 own = t / F, f = t % F;
    double2 total = real(0);
    for (i64 i = starts[own]; i < starts[own + 1]; ++i)
        total = total + shares[i] * factors[(rows[own] * K + ranks[i]) * F + f];
    out[t] = total;
}

KERNEL picked(i64 n, const double2* blends, const i64* choices, const double* weights, i64 terms, i64 d,
              i64 F, double2* out) {
    THREAD(t);
    const i64 groups = n / F, f = t % F;
    double2 total = real(0);
    for (i64 term = t / F; term < terms; term += groups) {
        double2 product = real(weights[term]);
        for (i64 k = 0; k < d; ++k) product = product * blends[choices[term * d + k] * F + f];
        total = total + product;
    }
    out[t] = total;
}

// Each blend's cotangent. `heads` is (d, groups, F). `out` is (blends, groups, F), and starts at 0.
KERNEL picked_cotangents(i64 n, const double2* blends, const i64* choices, const double* weights,
                         i64 terms, i64 d, i64 F, double2* heads, double2* out) {
    THREAD(t);
    const i64 groups = n / F, f = t % F;
    for (i64 term = t / F; term < terms; term += groups) {
        double2 product = real(weights[term]);
        for (i64 k = 0; k < d; ++k) {
            heads[k * n + t] = product;
            product = product * blends[choices[term * d + k] * F + f];
        }
        product = real(1);
        for (i64 k = d - 1; k >= 0; --k) {
            const i64 chosen = choices[term * d + k];
            out[chosen * n + t] = out[chosen * n + t] + heads[k * n + t] * product;
            product = product * blends[chosen * F + f];
        }
    }
}

// The reverse of `blend`, with one thread for each risk and frequency. `out` starts at 0.
KERNEL unblend(i64 n, const double2* of_blends, i64 K, i64 F, const i64* firsts, const i64* starts,
               const i64* ranks, const double* shares, double2* out) {
    THREAD(t);
    const i64 k = t / F, f = t % F;
    for (i64 chosen = firsts[k]; chosen < firsts[k + 1]; ++chosen)
        for (i64 i = starts[chosen]; i < starts[chosen + 1]; ++i) {
            double2& result = out[(k * K + ranks[i]) * F + f];
            result = result + shares[i] * of_blends[chosen * F + f];
        }
}
