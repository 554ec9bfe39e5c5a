// Products over independent risks that each take one of two values, at many sets of chances.

KERNEL two_valued_products(i64 n, const double2* starts, const double* chances, i64 risks,
                           const double2* values, i64 F, const double* floors, double2* out) {
    THREAD(at);
    const i64 node = at / F;
    double2 product = starts[at];
    for (i64 k = 0; k < risks; ++k) {
        if (fabs(product.x) + fabs(product.y) <= floors[node]) {
            product = real(0);
            break;
        }
        const Pair pair = load(values, k, at % F, F);
        const double chance = chances[node * risks + k];
        product = product * ((1 - chance) * pair.low + chance * pair.high);
    }
    out[at] = product;
}

KERNEL upper_parts(i64 n, const double2* terms, i64 nodes, const double* chances, i64 risks,
                   const double2* values, i64 F, double2* out) {
    THREAD(at);
    const i64 k = at / F, f = at % F;
    const Pair pair = load(values, k, f, F);
    double2 sum = real(0);
    for (i64 node = 0; node < nodes; ++node) {
        const double chance = chances[node * risks + k];
        const double2 factor = (1 - chance) * pair.low + chance * pair.high;
        const double square = factor.x * factor.x + factor.y * factor.y;
        if (square > 0)
            sum = sum + chance / square * (terms[node * F + f] * make_double2(factor.x, -factor.y));
    }
    out[at] = sum * pair.high;
}
