// A weighted sum over points, of products of quadratic splines (see cpu/splines.py). A thread takes
// every groups-th point.

struct Basis {
    i64 node;
    double before, own, after;
};

__device__ inline Basis basis_at(double place) {
    const i64 node = (i64)(place + 0.5);
    const double offset = place - node;
    return {node, (0.5 - offset) * (0.5 - offset) / 2, 0.75 - offset * offset,
            (0.5 + offset) * (0.5 + offset) / 2};
}

// `column` is a risk's first factor at one frequency. Its factors are F apart.
__device__ inline double2 spline_at(const double2* column, i64 F, Basis b) {
    const double2* middle = column + b.node * F;
    return b.before * middle[-F] + b.own * middle[0] + b.after * middle[F];
}

KERNEL at_points(i64 n, const double2* factors, i64 K, i64 F, const double* places,
                 const double* weights, i64 points, i64 d, double2* out) {
    THREAD(t);
    const i64 groups = n / F, f = t % F;
    double2 total = real(0);
    for (i64 point = t / F; point < points; point += groups) {
        double2 product = real(weights[point]);
        for (i64 k = 0; k < d; ++k)
            product = product * spline_at(factors + k * K * F + f, F, basis_at(places[point * d + k]));
        total = total + product;
    }
    out[t] = total;
}

// `heads` is (d, groups, F). `out` is (d, K, groups, F), and starts at 0.
KERNEL at_points_cotangents(i64 n, const double2* factors, i64 K, i64 F, const double* places,
                            const double* weights, i64 points, i64 d, double2* heads, double2* out) {
    THREAD(t);
    const i64 groups = n / F, f = t % F;
    for (i64 point = t / F; point < points; point += groups) {
        double2 product = real(weights[point]);
        for (i64 k = 0; k < d; ++k) {
            heads[k * n + t] = product;
            product = product * spline_at(factors + k * K * F + f, F, basis_at(places[point * d + k]));
        }
        product = real(1);
        for (i64 k = d - 1; k >= 0; --k) {
            const Basis b = basis_at(places[point * d + k]);
            const double2 of_others = heads[k * n + t] * product;
            double2* middle = out + (k * K + b.node) * n + t;
            middle[-n] = middle[-n] + b.before * of_others;
            middle[0] = middle[0] + b.own * of_others;
            middle[n] = middle[n] + b.after * of_others;
            product = product * spline_at(factors + k * K * F + f, F, b);
        }
    }
}
