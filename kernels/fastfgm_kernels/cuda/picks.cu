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

// `heads` and `out` are (d, groups, F), and `out` starts at 0.
KERNEL picked_tangents(i64 n, const double2* blends, const double2* slopes, const i64* choices,
                       const double* weights, i64 terms, i64 d, i64 F, double2* heads, double2* out) {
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
            const i64 at = choices[term * d + k] * F + f;
            out[k * n + t] = out[k * n + t] + heads[k * n + t] * product * slopes[at];
            product = product * blends[at];
        }
    }
}
