// Pmfs of order statistics. Rows are cut in tiles, so that one wide row is parallel too.

#define TILE 256
#define TINY 1e-300
#define LEAST_MASS 1e-280
#define LARGEST_LOG 700.0

KERNEL tile_sums(i64 n, const double* pmfs, const i64* rows, i64 width, i64 tiles, double* sums) {
    THREAD(t);
    const double* p = pmfs + rows[t / tiles] * width;
    const i64 first = t % tiles * TILE, end = lesser(first + TILE, width);
    double sum = 0;
    for (i64 j = first; j < end; ++j) sum += p[j];
    sums[t] = sum;
}

// The mass on each side of each tile, summed from that side's own end.
KERNEL tile_sides(i64 n, const double* sums, const double* beyond, i64 tiles, double* below, double* above) {
    THREAD(row);
    double left = 0, right = beyond[row];
    for (i64 i = 0; i < tiles; ++i) {
        const i64 up = row * tiles + i, down = row * tiles + tiles - 1 - i;
        below[up] = left;
        left += sums[up];
        above[down] = right;
        right += sums[down];
    }
}

KERNEL order_pairs(i64 n, const double* pmfs, const i64* rows, i64 width, i64 tiles,
                   const double* below, const double* above, double* out) {
    THREAD(t);
    const double* p = pmfs + rows[t / tiles] * width;
    double* low = out + 2 * (t / tiles) * width;
    const i64 first = t % tiles * TILE, end = lesser(first + TILE, width);
    double left = 0, right = 0;
    for (i64 j = first, back = end - 1; j < end; ++j, --back) {
        low[width + j] = p[j] * (2 * (below[t] + left) + p[j]);
        left += p[j];
        low[back] = p[back] * (2 * (above[t] + right) + p[back]);
        right += p[back];
    }
}

// Any number of ranks, as in cpu/ranks.py. Rank j from this side is at out[j * stride].
__device__ inline void one_side(i64 K, i64 count, double odds, double near, double far, double* out, i64 stride) {
    const i64 mode = lesser((i64)((K + 1) * (odds / (1 + odds))), count - 1);
    out[mode * stride] = 1;
    for (i64 j = mode; j < count - 1; ++j) out[(j + 1) * stride] = out[j * stride] * (odds * (K - j) / (j + 1));
    for (i64 j = mode; j > 0; --j) out[(j - 1) * stride] = out[j * stride] * (j / (odds * (K - j + 1)));
    double lost = fmax(-expm1((count - 1) * near - (K - count + 1) * far), TINY);
    const double gain = -expm1(-near - far);
    for (i64 j = count - 1; j >= 0; --j) {
        out[j * stride] *= lost;
        lost += (1 - lost) * gain;
    }
    for (i64 j = 1; j < count; ++j) out[j * stride] += out[(j - 1) * stride];
    for (i64 j = 0; j < count; ++j) out[j * stride] /= out[(count - 1) * stride];
}

KERNEL rank_pmfs(i64 n, const double* pmfs, const i64* rows, i64 width, i64 tiles,
                 const double* below, const double* above, i64 K, double* out) {
    THREAD(t);
    const i64 i = t / width, j = t % width, tile = i * tiles + j / TILE, first = j / TILE * TILE;
    const double* row = pmfs + rows[i] * width;
    const double p = row[j];
    double* own = out + i * K * width + j;
    if (!(p > LEAST_MASS)) {
        for (i64 r = 0; r < K; ++r) own[r * width] = 0;
        return;
    }
    double a = below[tile], b = above[tile], total = 0;
    for (i64 c = first; c < j; ++c) a += row[c];
    for (i64 c = lesser(first + TILE, width) - 1; c > j; --c) b += row[c];
    const double left = fmin(log1p(p / a), LARGEST_LOG), right = fmin(log1p(p / b), LARGEST_LOG);
    const i64 peak = lesser((i64)(K * (right / (left + right))), K - 1);
    one_side(K, peak + 1, a / (p + b), left, right, own, width);
    one_side(K, K - peak, b / (p + a), right, left, own + (K - 1) * width, -width);
    for (i64 r = 0; r < K; ++r) total += own[r * width];
    for (i64 r = 0; r < K; ++r) own[r * width] *= K * p / total;
}
