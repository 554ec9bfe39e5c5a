// Pmfs of the minimum and the maximum. Rows are cut in tiles, so that one wide row is parallel too.

#define TILE 256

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
