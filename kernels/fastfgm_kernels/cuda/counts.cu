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

// The step's reverse. Each entry of the older state becomes its part of risk k's tangent.
KERNEL counts_back(i64 n, const i64* band, i64 k, const double2* pair, const double2* slope, i64 F,
                   const double2* back, double2* state, double2* out) {
    THREAD(t);
    const i64 j = band[2 * k - 2] + t / F, f = t % F;
    const Pair weights = {(double)(k - j) / k * entry(back, band, k, j, f, F),
                          (double)(j + 1) / k * entry(back, band, k, j + 1, f, F)};
    out[t] = dot(weights, load(pair, 0, f, F));
    state[t] = state[t] * dot(weights, load(slope, 0, f, F));
}
