"""The constants of time and size that the methods plan by.

They steer the choice of a method, the length of a series and the size of a piece of work. No
answer's accuracy rests on them, so they need only be right to a factor of two or three.

Times are nanoseconds on one core. `python -m bench.calibrate` measures each of the first group
again, and the bytes of the second. The others are policies, which follow from those.
"""

# Measured times

MULTIPLICATION = 0.35
"""One point of a risk at one frequency, or one complex multiplication in a contraction."""

SERIES_TERM = 300.0
"""Filtering one term of a Fourier series and reading it for a quantile, whatever the book."""

SERIES_OVERHEAD = 4e5
"""Making a short series and finding out that it is too short."""

SEARCH_STEP = 3.0
"""One step of the search for the likeliest outcomes."""

NUFFT_POINT = 100.0
"""Spreading one point on the grid of a non-uniform FFT."""

LATTICE_CELL = 15.0
"""One risk on one cell of the sum's lattice."""

LATTICE_COMPOUND = 1e6
"""Compounding one risk on a lattice."""

# Measured sizes, in bytes

SERIES_TERM_BYTES = 400
"""The most that is held for a term of a series, which is while shares are found."""

ROW_BYTES = 350
"""What inversion holds for each distinct risk, whatever else it does: some forty numbers."""

# The choice of a method

DEAREST_LATTICE = 5e7
"""Inversion answers most books sooner than this."""

DEAREST_ERLANG = 2e8
"""The Erlang method is allowed more time than the lattice, for its ten digits."""

DEAREST_ERLANG_WEIGHTS = 4e9
"""It is allowed more again where its weights are asked for, which no other method gives."""

MOST_ERLANG_ROWS = 2000
"""Each has its weights worked out in turn, in Python."""

SUM_AS_ROWS = 8
"""On a lattice, the sum's own transform and running sums cost as much as this many risks."""

DENSE_TABLE = 16
"""With up to this many cells for each atom, a table is as good as a pmf already."""

LONGEST_TABLE = 2**23
"""The cells that one such risk may take, which is 64 MiB for each array."""

# The length of a series

WORK_BUDGET = 6e9
"""The time that one series may take at an effort of 1."""

SURE_TERMS = 4096
"""Any book may have so many terms, so that the budget grows with the book."""

MOST_FREE_TERMS = 512
"""A first series has no more than this, however little they cost."""

CHEAP_OVERSHOOT = 2e7
"""A series that costs less may grow by a long leap, since too many terms would waste little."""

GPU_THRESHOLD_CELL = 20.0
"""FASTFGM_GPU_THRESHOLD counts a lattice's cells, and inversion counts this time as one."""

SHORT_STAGE = 1e5
"""BLAS wakes no thread for less work, so its threads need not be held."""

# Blocks of rows

BLOCK_POINTS = 200_000
"""The quadrature points of one block. That is some 2,000 risks, whose arrays fit a core's cache."""

LEAST_BLOCK_POINTS = BLOCK_POINTS / 16
"""A smaller block is not worth a thread of its own."""

POINTS_OF_A_RISK, POINTS_OF_A_COMPOUND = 100, 500
"""The usual sizes of their quadrature rules, for planning before any is fitted."""

TAIL_POINTS = 8
"""A rule that follows a far tail has this many times as many points."""

POINTS_OF_A_QUICK_ROW = 120
"""With fewer points in all states together, a row is as quick to fit again as to keep."""

QUICK_BLOCKS_BYTES = 64 << 20
"""Blocks of such rows are kept only up to this size."""

FACTORS_BYTES = 256 << 20
"""Of all rows' transforms at a run of frequencies. More at once would be no faster."""

BLOCK_FACTORS_BYTES = 4 << 20
"""Of one block's transforms at a run of frequencies, so that they stay in a core's cache."""

TABLE_TERMS_AT_ONCE = 2**15
"""Of the series of several compound risks together, so that they stay in a core's cache."""

AMPLE_MEMORY = 512 << 20
"""Above this limit, the allocator may hold on to freed memory, which saves page faults."""

# Sizes that are counted from the arrays in the code, in bytes

FITTING_POINT_BYTES = 400
"""For each point of a rule, while its panels are being fitted."""

STATE_BYTES = 96
"""For each state of a row: its mean, and its transform at a frequency or two."""

NUFFT_POINT_BYTES = 64
"""What is kept of a long table's transform for each point, since shares need it twice more."""

OUTCOME_BYTES = 1024
"""For an enumerated outcome, while the outcomes are searched for and sorted."""

SHARE_BYTES = 32.0
"""Each share is held four times on its way out."""

SHARING_BYTES = 128.0
"""For each risk, the complex shares and their errors while one amount is worked on."""

GPU_POINT_BYTES, GPU_BLOCK_LAUNCHES = 12, 25
"""What a GPU is sent for each point (a mass and half of an amount), and its launches a block."""
