// Poisson averages, one thread a mean. The walk starts at the mode with weight 1, so nothing
// underflows, and it divides by the weight that it met.

KERNEL poisson_average(i64 n, const double* means, const double* values, i64 count, i64 first,
                       double right, double largest, double* out) {
    THREAD(t);
    const double mean = means[t];
    double total = 0, mass = 0;
    for (int step = 1; step >= -1; step -= 2) {
        i64 events = (i64)mean - (step < 0);
        double weight = step > 0 || events < 0 ? 1 : (events + 1) / mean;
        for (; events >= 0 && weight > 1e-300; events += step) {
            const i64 at = events - first;
            total += weight * (at >= count ? right : values[at < 0 ? 0 : at]);
            mass += weight;
            if (weight < 1e-19 && weight * largest <= 1e-19 * total) break;
            weight *= step > 0 ? mean / (events + 1) : events / mean;
        }
    }
    out[t] = total / mass;
}
