// The moments and cumulants of small rows, and a pool's transform. Rows are innermost, so that reads
// coalesce. `protocol.Backend` says what each kernel computes.

#define LAST_MOMENT 8

// One thread takes a row in a state. `width` is the number of rows, or 1 if they share their masses.
KERNEL moment_coefficients(i64 n, const double* offsets, const double* masses, i64 points, i64 rows,
                           i64 width, double* out) {
    THREAD(t);
    const i64 row = t % rows;
    const double* own = masses + t / rows * points * width + (width > 1 ? row : 0);
    double sums[LAST_MOMENT + 1] = {};
    for (i64 point = 0; point < points; ++point) {
        const double offset = offsets[point * rows + row];
        double term = own[point * width];
        for (int order = 0; order <= LAST_MOMENT; ++order) {
            sums[order] += term;
            term *= offset;
        }
    }
    double factorial = 1;
    for (int order = 0; order <= LAST_MOMENT; ++order) {
        out[order * n + t] = sums[order] * (1 / factorial);
        factorial *= order + 1;
    }
}

// With a the moments' coefficients, c_n = n a_n - Σ c_k a_(n - k) is n times that of the cumulant.
KERNEL cumulant_columns(i64 n, const double* above_lows, const double* sizes, i64 rows,
                        double* columns) {
    THREAD(t);
    double a[LAST_MOMENT + 1], c[LAST_MOMENT + 1];
    for (int order = 0; order <= LAST_MOMENT; ++order) a[order] = columns[order * n + t];
    const double low = above_lows[t % rows];
    columns[t] = 2 * a[2] + low * (2 * a[1] + low);
    columns[(LAST_MOMENT + 1) * n + t] = fabs(1 - a[0]) * sizes[t % rows];
    for (int order = 1; order <= LAST_MOMENT; ++order) {
        c[order] = order * a[order];
        for (int k = 1; k < order; ++k) c[order] -= c[k] * a[order - k];
        columns[order * n + t] = c[order] * (1.0 / order);
    }
}

KERNEL normal_tails(i64 n, const double* scores, const double* slopes, i64 count,
                    const double* scales, const double* nodes, i64 node_count, double* out) {
    THREAD(t);
    const i64 i = t % count, state = t / count;
    const double score = scales[state / node_count] * scores[i] - slopes[i] * nodes[state % node_count];
    out[t] = erfc(score * sqrt(0.5)) / 2;
}

KERNEL exponentials(i64 n, const double* coefficients, i64 orders, i64 laws, const double2* t, i64 F,
                    const double* ceilings, const double* floors, double2* out) {
    THREAD(at);
    const i64 law = at / F;
    out[at] = real(0);
    if (!(ceilings[law] > floors[law])) return;
    double2 exponent = real(0);
    for (i64 order = orders - 1; order >= 0; --order)
        exponent = (exponent + real(coefficients[order * laws + law])) * t[at % F];
    const double size = ceilings[law] < exponent.x ? ceilings[law] : exponent.x;
    // The functions of half turns need no table, which would spill out of the registers.
    const double turns = exponent.y / 3.14159265358979323846;
    if (size > floors[law]) out[at] = exp(size) * make_double2(cospi(turns), sinpi(turns));
}
