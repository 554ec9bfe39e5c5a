// Laplace transforms of points and panels (see measures.py), by the three routes of cpu/laplace.py.
// Near terms add to moments, which a matrix product turns into their power series. Far terms and
// the ends of fast panels take their waves by recurrence, along a tile of frequencies.

// These must equal the same constants in measures.py and cuda/backend.py.
#define NODES 16
#define BY_PARTS_FROM 5.0
#define NEAR 3.0
#define ORDERS 32
#define WAVES 16
#define PI 3.141592653589793
#define SPENT 1e-18  // A near term's series ends at this part of its term in s squared.

// Angles go in half turns, since sin and cos call a slow routine for large ones.
__device__ inline double2 exponential(double2 z) {
    const double size = exp(z.x);
    return make_double2(size * cospi(z.y / PI), size * sinpi(z.y / PI));
}

// One result's measure: its points and its panels, with amounts as the placement puts them.
struct Terms {
    const double *points, *point_masses, *middles, *radii, *panel_masses, *nodes;
    i64 first_point, last_point, first_panel, last_panel, weighted;
    double centre, scale;

    __device__ double place(double x) const { return (x - centre) * scale; }
    __device__ double node(i64 panel, i64 k) const { return middles[panel] + radii[panel] * nodes[k]; }
    __device__ double weight(double mass, double x) const { return weighted ? mass * x : mass; }
    __device__ bool is_fast(i64 panel, double size) const { return size * (radii[panel] * scale) > BY_PARTS_FROM; }
};

// Both kernels have arguments of these names.
#define TERMS_OF(i, rank) Terms{ \
    points, point_masses + (rank) * point_starts[all_rows], middles, radii, \
    panel_masses + (rank) * panel_starts[all_rows] * NODES, nodes, \
    point_starts[rows[i]], point_starts[rows[i] + 1], panel_starts[rows[i]], panel_starts[rows[i] + 1], \
    weighted, centres[i], scales[i]}

// The moments are over their factorials, and u is the term's place times the fastest |s|.
__device__ inline void add_near(double (&moments)[ORDERS], double mass, double u) {
    const double least = SPENT * fabs(mass * u * u);
    double term = mass;
#pragma unroll
    for (int k = 0; k < ORDERS; ++k) {
        moments[k] += term;
        term *= u * (1.0 / (k + 1));
        if (k % 4 == 3 && fabs(term) <= least) break;
    }
}

// One thread for each row and rank. `out` is (ORDERS, n), and its first row is the constant term.
KERNEL near_moments(i64 n, const double* totals, double less, const i64* point_starts, const double* points,
                    const double* point_masses, const i64* panel_starts, const double* middles,
                    const double* radii, const double* panel_masses, const double* nodes, i64 all_rows,
                    i64 ranks, const i64* rows, const double* centres, const double* scales, i64 weighted,
                    double fastest, double* out) {
    THREAD(t);
    const i64 rank = t % ranks, i = t / ranks;
    const Terms terms = TERMS_OF(i, rank);
    double moments[ORDERS] = {}, far_mass = 0;
    for (i64 p = terms.first_point; p < terms.last_point; ++p) {
        const double mass = terms.weight(terms.point_masses[p], points[p]), u = terms.place(points[p]) * fastest;
        if (fabs(u) <= NEAR) add_near(moments, mass, u);
        else far_mass += mass;
    }
    for (i64 p = terms.first_panel; p < terms.last_panel; ++p) {
        for (i64 k = 0; k < NODES; ++k) {
            const double x = terms.node(p, k), u = terms.place(x) * fastest;
            const double mass = terms.weight(terms.panel_masses[p * NODES + k], x);
            if (fabs(u) <= NEAR && !terms.is_fast(p, fastest)) add_near(moments, mass, u);
            else far_mass += mass;
        }
    }
    // The near mass is the exact total less the far mass, unless that would cancel.
    const double total = totals[rank * all_rows + rows[i]];
    moments[0] = !weighted && far_mass < total / 2 ? (total - less) - far_mass : moments[0] - less;
#pragma unroll
    for (int k = 0; k < ORDERS; ++k) out[k * n + t] = moments[k];
}

// A tile of the arguments. Each is the one before plus `step`, or else twice the one before.
struct Tile { double2 first, step; bool doubles; i64 count; };

// exp(-s y) along a tile.
struct Wave {
    double2 value, ratio;
    bool doubles;

    __device__ Wave(const Tile& tile, double y) : value(exponential(-y * tile.first)), doubles(tile.doubles) {
        ratio = doubles ? value : exponential(-y * tile.step);
    }
    __device__ void advance() { value = value * (doubles ? value : ratio); }
};

// Add a far term at the tile's first `stop` arguments, unless it is too small at all of them.
__device__ inline void add_far(double2 (&sums)[WAVES], const Tile& tile, double mass, double y, i64 stop,
                               double least_damping, double negligible) {
    if (mass == 0 || stop == 0) return;
    if (y > 0 && least_damping >= 0 && fabs(mass) * exp(-y * least_damping) < negligible) return;
    Wave wave(tile, y);
#pragma unroll
    for (int j = 0; j < WAVES; ++j) {
        if (j < stop) sums[j] = sums[j] + mass * wave.value;
        wave.advance();
    }
}

// One thread for each row, rank and tile. It adds to `out`, which is (rows, ranks, F). For each rank
// and panel, `ends` has the density's derivatives at its left end, and minus those at its right.
KERNEL far_terms(i64 n, const double* ends, const i64* point_starts, const double* points,
                 const double* point_masses, const i64* panel_starts, const double* middles,
                 const double* radii, const double* panel_masses, const double* nodes, i64 all_rows,
                 i64 ranks, const i64* rows, const double* centres, const double* scales, i64 weighted,
                 double fastest, const double2* s, i64 F, double step_re, double step_im, i64 doubles,
                 double negligible, double2* out) {
    THREAD(t);
    const i64 tiles = (F + WAVES - 1) / WAVES, first = t % tiles * WAVES, rank = t / tiles % ranks;
    const Terms terms = TERMS_OF(t / tiles / ranks, rank);
    const Tile tile = {s[first], make_double2(step_re, step_im), doubles != 0, lesser(WAVES, F - first)};
    const double damping = fmin(s[first].x, s[first + tile.count - 1].x);
    double2 sums[WAVES] = {};
    for (i64 p = terms.first_point; p < terms.last_point; ++p) {
        const double mass = terms.weight(terms.point_masses[p], points[p]), y = terms.place(points[p]);
        if (fabs(y * fastest) > NEAR) add_far(sums, tile, mass, y, tile.count, damping, negligible);
    }
    double2* own = out + t / tiles * F + first;
    for (i64 p = terms.first_panel; p < terms.last_panel; ++p) {
        const bool is_ever_fast = terms.is_fast(p, fastest);
        i64 slow = is_ever_fast ? 0 : tile.count;
        while (slow < tile.count && !terms.is_fast(p, hypot(s[first + slow].x, s[first + slow].y))) ++slow;
        for (i64 k = 0; k < NODES && slow; ++k) {
            const double x = terms.node(p, k), y = terms.place(x);
            const double mass = terms.weight(terms.panel_masses[p * NODES + k], x);
            if (is_ever_fast || fabs(y * fastest) > NEAR) add_far(sums, tile, mass, y, slow, damping, negligible);
        }
        for (i64 end = 0; end < 2 && slow < tile.count; ++end) {
            const double* derivatives = ends + (2 * (rank * panel_starts[all_rows] + p) + end) * NODES;
            const double radius = radii[p] * terms.scale;
            Wave wave(tile, terms.place(middles[p]) + (2 * end - 1) * radius);
            for (i64 j = 0; j < tile.count; ++j, wave.advance()) {
                if (j < slow) continue;
                const double2 z = radius * s[first + j];
                const double2 u = (1 / (z.x * z.x + z.y * z.y)) * make_double2(z.x, -z.y);
                double2 series = real(0);
                for (i64 k = NODES - 1; k >= 0; --k) series = (series + real(derivatives[k])) * u;
                own[j] = own[j] + series * wave.value;
            }
        }
    }
#pragma unroll
    for (int j = 0; j < WAVES; ++j) {
        if (j < tile.count) own[j] = own[j] + sums[j];
    }
}
