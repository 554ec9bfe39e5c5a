// Chains of two ranks, as products of 2 x 2 transfer matrices.

struct Matrix { Pair top, bottom; };

__device__ inline Pair apply(Pair v, Matrix m) {
    return {v.low * m.top.low + v.high * m.bottom.low, v.low * m.top.high + v.high * m.bottom.high};
}
__device__ inline Matrix operator*(Matrix a, Matrix b) { return {apply(a.top, b), apply(a.bottom, b)}; }
__device__ inline Matrix identity() { return {{real(1), real(0)}, {real(0), real(1)}}; }
__device__ inline Matrix load_matrix(const double2* all, i64 i, i64 f, i64 F) {
    return {load(all, 2 * i, f, F), load(all, 2 * i + 1, f, F)};
}
__device__ inline void store_matrix(double2* all, i64 i, i64 f, i64 F, Matrix m) {
    store(all, 2 * i, f, F, m.top);
    store(all, 2 * i + 1, f, F, m.bottom);
}

#define DEGREE 6  // This must equal the same constant in protocol.py.

// The constant comes last, so that only one sum is rounded beside it.
__device__ inline double2 polynomial(const double* coefficients, const double2* powers, i64 f, i64 F) {
    double2 sum = real(0);
    for (int order = DEGREE; order > 0; --order) sum = sum + coefficients[order] * powers[order * F + f];
    return sum + real(coefficients[0]);
}

// The first `small` rows are polynomials, which are worked out here and never stored.
KERNEL chain_segments(i64 n, const double* coefficients, i64 small, const double2* powers,
                      const double2* stored, const i64* rows, const i64* repeats, i64 d, i64 F,
                      double stay, double2* out) {
    THREAD(t);
    const i64 segment = t / F, f = t % F;
    Matrix total = identity();
    for (i64 k = segment * SEGMENT; k < lesser((segment + 1) * SEGMENT, d); ++k) {
        const double* own = coefficients + 2 * (DEGREE + 1) * lesser(rows[k], small);
        const Pair p = rows[k] < small
            ? Pair{polynomial(own, powers, f, F), polynomial(own + DEGREE + 1, powers, f, F)}
            : load(stored, rows[k] - small, f, F);
        if (repeats[k] == 1) {
            total = {mix(total.top, stay) * p, mix(total.bottom, stay) * p};
            continue;
        }
        Matrix step = {{stay * p.low, (1 - stay) * p.high}, {(1 - stay) * p.low, stay * p.high}};
        for (i64 count = repeats[k]; count; count >>= 1) {
            if (count & 1) total = total * step;
            if (count > 1) step = step * step;
        }
    }
    store_matrix(out, segment, f, F, total);
}

KERNEL chain_join(i64 n, const double2* matrices, i64 count, i64 F, double2* out) {
    THREAD(t);
    const i64 group = t / F, f = t % F;
    Matrix total = identity();
    for (i64 i = group * SEGMENT; i < lesser((group + 1) * SEGMENT, count); ++i)
        total = total * load_matrix(matrices, i, f, F);
    store_matrix(out, group, f, F, total);
}

// The messages that enter each segment from the left and from the right.
KERNEL chain_borders(i64 n, const double2* matrices, i64 count, const double2* ends, double2* heads,
                     double2* tails) {
    THREAD(f);
    Pair head = load(ends, 0, f, n) * Pair{real(0.5), real(0.5)}, tail = load(ends, 1, f, n);
    for (i64 i = 0, back = count - 1; i < count; ++i, --back) {
        store(heads, i, f, n, head);
        head = apply(head, load_matrix(matrices, i, f, n));
        store(tails, back, f, n, tail);
        const Matrix m = load_matrix(matrices, back, f, n);
        tail = {dot(m.top, tail), dot(m.bottom, tail)};
    }
}

KERNEL chain_cotangents(i64 n, const double2* pairs, const i64* rows, i64 d, i64 F, double stay,
                        const double2* heads, const double2* tails, double2* out) {
    THREAD(t);
    const i64 segment = t / F, f = t % F, first = segment * SEGMENT, end = lesser(first + SEGMENT, d);
    Pair head = load(heads, segment, f, F), tail = load(tails, segment, f, F);
    for (i64 k = first; k < end; ++k) {
        head = mix(head, stay);
        store(out, k, f, F, head);
        head = head * load(pairs, rows[k], f, F);
    }
    for (i64 k = end - 1; k >= first; --k) {
        store(out, k, f, F, load(out, k, f, F) * tail);
        tail = mix(tail * load(pairs, rows[k], f, F), stay);
    }
}
