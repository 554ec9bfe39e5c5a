// The exchangeable recursion, one risk a launch and one thread for each count and frequency.
// After k risks, a state holds the counts band[k][0]..band[k][1]; all others are 0.

__device__ inline double2 entry(const double2* state, const i64* band, i64 k, i64 j, i64 f, i64 F) {
    return j < band[2 * k] || j > band[2 * k + 1] ? real(0) : state[(j - band[2 * k]) * F + f];
}

KERNEL counts_step(i64 n, const i64* band, i64 k, const double2* pair, i64 F, const double2* old, double2* out) {
    THREAD(t);
    const i64 j = band[2 * k] + t / F, f = t % F;
    out[t] = (double)(k - j) / k * entry(old, band, k - 1, j, f, F) * pair[f]
             + (double)j / k * entry(old, band, k - 1, j - 1, f, F) * pair[F + f];
}

// The step's reverse. `parts` gets what each entry of the older state adds to risk k's two cotangents.
KERNEL counts_back(i64 n, const i64* band, i64 k, const double2* pair, i64 F,
                   const double2* back, const double2* state, double2* parts, double2* out) {
    THREAD(t);
    const i64 j = band[2 * k - 2] + t / F, f = t % F;
    const Pair weights = {(double)(k - j) / k * entry(back, band, k, j, f, F),
                          (double)(j + 1) / k * entry(back, band, k, j + 1, f, F)};
    out[t] = dot(weights, load(pair, 0, f, F));
    parts[t] = state[t] * weights.low;
    parts[n + t] = state[t] * weights.high;
}
