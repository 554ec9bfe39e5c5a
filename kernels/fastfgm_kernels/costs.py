"""The constants of time and size by which the kernels choose a route and divide their work.

No result depends on them, so they need only be right to a factor of two or three. Those of the
methods are in `fastfgm.methods.costs`. Times are nanoseconds on one core, and
`python -m bench.calibrate` measures the first group again.
"""

# Measured times

FFT_BUTTERFLY = 0.7
"""A real FFT of n cells takes n log₂ n of these."""

MATRIX_PRODUCT = 0.2
"""One cell at one frequency, in BLAS. That is two real multiplications."""

TABLE_ENTRY = 5.0
"""One entry of a table of waves, which is one complex product in NumPy."""

EXPONENTIAL = 50.0
"""One complex exponential in NumPy."""

RANK_CELL = 4.0
"""The masses of one cell's minimum and maximum. Rows that are on nodes are spared it."""

# Times that follow from those

GATHERING = 0.75 * MATRIX_PRODUCT
"""Gathering one cell on one node, which is a matrix product with half of it folded away."""

NODE_PASS = 0.6 * TABLE_ENTRY
"""One elementwise pass over a node's value at a frequency."""

BLAS_SPEEDUP = 8
"""A matrix product does each multiplication this many times as fast as a loop."""

MIXING_SPEEDUP = 2.5
"""A small real matrix times complex factors is this many times as fast as a loop."""

ARRAY_PRODUCT = 3.0
"""An elementwise product in NumPy costs so many multiplications in a kernel."""

USUAL_RULES = 3
"""An integral over common factors usually converges by this rule of its sequence."""

CUSTOM_FORM_WORK = 50.0
"""A user's copula is taken to cost so many multiplications a risk, as a few passes in NumPy do."""

# The cost of Python's own calls

STRETCH_CALLS = 1e5
"""Those for one stretch of a chain."""

CHEAP_ROW = 40_000
"""A row that takes less time costs less than testing the pruning bound, so batches grow fast."""

LEAST_BATCH = 2e6
"""A batch of dearer rows takes at least this long between two tests of that bound."""

# Threads. Waking one takes some 50 microseconds, which each of these outlasts.

WORTH_A_THREAD = 150_000
"""Complex multiplications in a kernel."""

PRODUCT_WORTH_THREADS = 200_000
"""Multiplications in a matrix product."""

WORTH_THREADS_IN_PYTHON = 3_000_000
"""Multiplications in a run of NumPy's calls, between which the threads wait for one another."""

CELLS_WORTH_THREADS = 80_000
"""Cells of pmfs."""

LONGEST_CALL = 200_000_000
"""A kernel cannot be interrupted, so one call makes no more multiplications than this."""

# Sizes, in bytes

STATES_FOR_BLAS = 4
"""From so many states, moments are quicker as a matrix product, if the rows share their masses."""

CORE_CACHE = 2 << 20
"""That of a usual server's core."""

CHEAP_TO_KEEP = 16 << 20
"""Transforms of no greater size are kept, whether or not they will be needed again."""

KEPT_MIXING_BYTES = 16 << 20
"""Of the weights of one `Mixing`. Any more are worked out again each time."""

SPLINE_FACTOR = 3.0
"""In complex multiplications: one risk's spline at one point, and the product with it."""
