// Goes in front of every other file. Each kernel runs `n` independent threads on a flat grid, with
// the frequency innermost so that reads coalesce. None uses a barrier, an atomic or shared memory.

typedef long long i64;

#define KERNEL extern "C" __global__ void
#define THREAD(name) \
    const i64 name = (i64)blockIdx.x * blockDim.x + threadIdx.x; \
    if (name >= n) return

// How many risks one thread takes. With few frequencies, the risks provide the parallel work.
#define SEGMENT 16

__device__ inline double2 real(double x) { return make_double2(x, 0.0); }
__device__ inline double2 operator+(double2 a, double2 b) { return make_double2(a.x + b.x, a.y + b.y); }
__device__ inline double2 operator*(double a, double2 b) { return make_double2(a * b.x, a * b.y); }
__device__ inline double2 operator*(double2 a, double2 b) {
    return make_double2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}
__device__ inline i64 lesser(i64 a, i64 b) { return a < b ? a : b; }

// The two states of one risk, or of one message, at one frequency.
struct Pair { double2 low, high; };

__device__ inline Pair load(const double2* pairs, i64 row, i64 f, i64 F) {
    return {pairs[2 * row * F + f], pairs[(2 * row + 1) * F + f]};
}
__device__ inline void store(double2* pairs, i64 row, i64 f, i64 F, Pair p) {
    pairs[2 * row * F + f] = p.low;
    pairs[(2 * row + 1) * F + f] = p.high;
}
__device__ inline Pair operator*(Pair a, Pair b) { return {a.low * b.low, a.high * b.high}; }
__device__ inline double2 dot(Pair a, Pair b) { return a.low * b.low + a.high * b.high; }

// One step of a symmetric chain that keeps its state with probability `stay`.
__device__ inline Pair mix(Pair p, double stay) {
    return {stay * p.low + (1 - stay) * p.high, (1 - stay) * p.low + stay * p.high};
}
