// Trees of any number of ranks (see cpu/trees.py), one depth a launch.

// One node's values by rank, at one frequency, in a (nodes, K, F) array.
struct ByRank {
    double2* first;
    i64 stride;
    __device__ double2& operator[](i64 r) const { return first[r * stride]; }
};

__device__ inline ByRank by_rank(const double2* all, i64 node, i64 K, i64 f, i64 F) {
    return {const_cast<double2*>(all) + node * K * F + f, F};
}

__device__ inline double2 times_power(double2 value, double2 base, i64 count) {
    for (; count; count >>= 1) {
        if (count & 1) value = value * base;
        if (count > 1) base = base * base;
    }
    return value;
}

__device__ inline void cross_edge(ByRank message, i64 K, double alpha) {
    double2 mean = real(0);
    for (i64 r = 0; r < K; ++r) mean = mean + ((1 - fabs(alpha)) / K) * message[r];
    for (i64 r = 0; r < K; ++r) message[r] = fabs(alpha) * message[r] + mean;
    for (i64 r = 0; alpha < 0 && r < K / 2; ++r) {
        const double2 low = message[r];
        message[r] = message[K - 1 - r];
        message[K - 1 - r] = low;
    }
}

// Node k's children are children[starts[k]] up to children[starts[k + 1]]. `sent` gets each node's
// message, and others[child] what its parent held before that came.
KERNEL tree_collect(i64 n, const i64* nodes, const i64* starts, const i64* children, const i64* rows,
                    const double* alpha, const i64* repeats, const double2* factors, i64 K, i64 F,
                    double2* sent, double2* others) {
    THREAD(t);
    const i64 k = nodes[t / F], f = t % F;
    for (i64 r = 0; r < K; ++r) {
        double2 own = rows[k] < 0 ? real(1) : by_rank(factors, rows[k], K, f, F)[r];
        for (i64 i = starts[k]; i < starts[k + 1]; ++i) {
            by_rank(others, children[i], K, f, F)[r] = own;
            own = times_power(own, by_rank(sent, children[i], K, f, F)[r], repeats[children[i]]);
        }
        by_rank(sent, k, K, f, F)[r] = own;
    }
    if (k) cross_edge(by_rank(sent, k, K, f, F), K, alpha[k]);
}

// Turns others[child] into the product of everything outside the child's subtree, and others[k] into
// node k's cotangent.
KERNEL tree_spread(i64 n, const i64* nodes, const i64* starts, const i64* children, const i64* rows,
                   const double* alpha, const i64* repeats, i64 K, i64 F,
                   const double2* sent, double2* others) {
    THREAD(t);
    const i64 k = nodes[t / F], f = t % F;
    if (k) cross_edge(by_rank(others, k, K, f, F), K, alpha[k]);
    for (i64 r = 0; r < K; ++r) {
        double2 rest = k ? by_rank(others, k, K, f, F)[r] : real(1.0 / K);
        for (i64 i = starts[k + 1] - 1; i >= starts[k]; --i) {
            const double2 message = by_rank(sent, children[i], K, f, F)[r];
            double2& outside = by_rank(others, children[i], K, f, F)[r];
            rest = times_power(rest, message, repeats[children[i]] - 1);
            outside = outside * rest;
            rest = rest * message;
        }
        by_rank(others, k, K, f, F)[r] = rest;
    }
}
