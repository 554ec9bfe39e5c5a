// Laplace transforms of points and panels (see measures.py): one thread for each result.

#define NODES 16
#define BY_PARTS_FROM 5.0
#define PI 3.141592653589793

// Angles go in half turns, since sin and cos call a slow routine for large ones.
__device__ inline double2 exponential(double2 z) {
    const double size = exp(z.x);
    return make_double2(size * cospi(z.y / PI), size * sinpi(z.y / PI));
}

// exp(z) - 1, which keeps its digits near z = 0.
__device__ inline double2 exponential_less_one(double2 z) {
    const double half = sinpi(z.y / (2 * PI));
    return make_double2(expm1(z.x) * cospi(z.y / PI) - 2 * half * half, exp(z.x) * sinpi(z.y / PI));
}

// For each rank and panel, the density's derivatives at its left end, and minus those at its right.
// `tables` holds GAUSS_NODES, TO_LEGENDRE and END_DERIVATIVES, one after the other.
KERNEL panel_ends(i64 n, const double* masses, const double* middles, const double* radii, i64 panels,
                  i64 weighted, const double* tables, double* ends) {
    THREAD(t);
    const i64 k = t % NODES, own = t / NODES, panel = own % panels;
    const double *to_legendre = tables + NODES, *derivatives = to_legendre + NODES * NODES;
    double left = 0, right = 0;
    for (i64 order = k; order < NODES; ++order) {
        double coefficient = 0;
        for (i64 i = 0; i < NODES; ++i) {
            const double factor = weighted ? middles[panel] + radii[panel] * tables[i] : 1.0;
            coefficient += to_legendre[order * NODES + i] * (masses[own * NODES + i] * factor);
        }
        const double term = derivatives[k * NODES + order] * coefficient;
        left += (order + k) % 2 ? -term : term;
        right -= term;
    }
    ends[2 * own * NODES + k] = left;
    ends[(2 * own + 1) * NODES + k] = right;
}

// Terms near the centre are summed as mass × (exp - 1), and their mass is added at the end.
struct Sums { double2 value; double near_mass, far_mass; };

__device__ inline void add_point(Sums& sums, double mass, double y, double2 s, double size) {
    if (mass == 0) return;
    const bool near = fabs(y) * size <= 1;
    sums.value = sums.value + mass * (near ? exponential_less_one(-y * s) : exponential(-y * s));
    (near ? sums.near_mass : sums.far_mass) += mass;
}

KERNEL transforms(i64 n, const double* totals, const i64* point_starts, const double* points,
                  const double* point_masses, const i64* panel_starts, const double* middles,
                  const double* radii, const double* panel_masses, const double* ends, const double* tables,
                  i64 all_rows, i64 ranks, const i64* rows, const double* centres, const double* scales,
                  double less, const double2* arguments, i64 F, i64 weighted, double2* out) {
    THREAD(t);
    const i64 rank = t / F % ranks, i = t / F / ranks, row = rows[i];
    const double2 s = scales[i] * arguments[t % F];
    const double centre = centres[i], size = hypot(s.x, s.y);
    Sums sums = {real(0), 0, 0};
    for (i64 p = point_starts[row]; p < point_starts[row + 1]; ++p) {
        const double mass = point_masses[rank * point_starts[all_rows] + p];
        add_point(sums, weighted ? mass * points[p] : mass, points[p] - centre, s, size);
    }
    for (i64 p = panel_starts[row]; p < panel_starts[row + 1]; ++p) {
        const i64 own = rank * panel_starts[all_rows] + p;
        const bool by_parts = size * radii[p] > BY_PARTS_FROM;
        for (i64 node = 0; node < NODES; ++node) {
            const double x = middles[p] + radii[p] * tables[node];
            const double mass = panel_masses[own * NODES + node] * (weighted ? x : 1.0);
            if (by_parts) sums.far_mass += mass;
            else add_point(sums, mass, x - centre, s, size);
        }
        if (!by_parts) continue;
        const double2 u = (1 / (size * radii[p])) * make_double2(s.x / size, -s.y / size);
        for (i64 end = 0; end < 2; ++end) {
            double2 series = real(0);
            for (i64 k = NODES - 1; k >= 0; --k) series = (series + real(ends[(2 * own + end) * NODES + k])) * u;
            const double y = middles[p] - centre + (2 * end - 1) * radii[p];
            sums.value = sums.value + series * exponential(-y * s);
        }
    }
    const double total = totals[rank * all_rows + row];
    const bool from_total = !weighted && sums.far_mass < total / 2;
    out[t] = sums.value + real(from_total ? (total - less) - sums.far_mass : sums.near_mass - less);
}
