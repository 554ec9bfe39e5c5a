"""The constants of time and size that the methods plan by.

They steer the choice of a method, the length of a series and the size of a piece of work. No
answer's accuracy rests on them, so they need only be right to a factor of two or three.

Times are nanoseconds on one core. `python -m bench.calibrate` measures each of the first group
again, and the bytes of the second. The others are policies, which follow from those.
The kernels have their own in `fastfgm_kernels.costs`.
"""

# Measured times

MULTIPLICATION = 0.35
"""One point of a risk at one frequency, or one complex multiplication in a contraction."""

SERIES_TERM = 300.0
"""Filtering one term of a Fourier series and reading it for a quantile, whatever the book."""

PRICE_SHARES_TERM = 8 * SERIES_TERM
"""The same for a price's shares, which read three sets of fine cells and take them back."""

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

ERLANG_TERM = 8.0
"""One term of a negative binomial law, when a mixed Erlang risk is taken to a higher rate."""

POOLED_TERM = 25.0
"""The transform of a pool of small rows, at one frequency and one value of the common state."""

EMPTY_POOL_TERM = 4.0
"""The same where there is no pool, which leaves only the passes over the node's terms."""

TWO_VALUED_TERM = 0.3
"""A risk of two values, at one frequency and one value of the common state."""

TWO_VALUES = 60.0
"""Its two exponentials at one frequency."""

MOMENT_TERM = 1.0
"""One point or one column of a small row, in one state."""

TABLE_TERM = 250.0
"""One term of a compound risk's own series: its transform, and its part in two FFTs."""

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

ERLANG_RISK_CELL = 4 / 3 * LATTICE_CELL
"""One number of stages of one risk. It is a lattice's cell, whose two ranks come ready made."""

ERLANG_SUM_CELL = 10 * ERLANG_RISK_CELL
"""One number of stages of the sum, which also has its inverse FFT and its running sums."""

MOST_LISTED_NUMBERS = 5e7
"""In a list of all outcomes. So many take about a second, and 400 MB."""

LISTED_FACTOR_WORK, MOST_LISTED_WORK = 20, 2e10
"""In multiplications: fetching one factor of one outcome, and the five seconds that all may take.
"""

DEAR_CELLS = 2**22
"""So many take a tenth of a second. With more, a first lattice serves only levels up to 0.995."""

STATES_OF_A_DEAR_LATTICE = 4
"""Under common factors, a lattice must be shorter than usual by the states over this."""

SUM_AS_ROWS = 8
"""On a lattice, the sum's own transform and running sums cost as much as this many risks."""

DENSE_TABLE = 16
"""With up to this many cells for each atom, a table is as good as a pmf already."""

LONGEST_TABLE = 2**23
"""The cells that one such risk may take, which is 64 MiB for each array."""

# The length of a series

WORK_BUDGET = 6e9
"""The time that one series may take at an effort of 1."""

BUDGETS_OF_A_TASK = 3.0
"""A price with its shares may spend so many of those on all of its series together."""

BUDGETS_OF_A_TABLE = 15.0
"""The same for each tail of a `Sum`'s table, whose series have a fifth of the usual budget."""

SURE_TERMS = 4096
"""Any book may have so many terms, so that the budget grows with the book."""

USUAL_TERMS = 256
"""Those of a long book's series, with the real arguments that come before it."""

MOST_FREE_TERMS = 512
"""A first series has no more than this, however little they cost."""

CHEAP_OVERSHOOT = 2e7
"""A series that costs less may grow by a long leap, since too many terms would waste little."""

SHORT_STAGE = 1e5
"""BLAS wakes no thread for less work, so its threads need not be held."""

# Approximate copulas

REPLICATED_BUDGET = 5 * WORK_BUDGET
"""The time that one set of quasi-random states may take at an effort of 1, on one thread."""

POINT_DRAW = 60.0
"""Drawing one risk's mean at one quasi-random point, and its part in calibrating two laws."""

POINT_BYTES = 48
"""For one risk at one such point: its mean, and its place in the forms of two laws."""

MOST_REGULARIZED_STATES = 2500
"""At an effort of 1. A risk's rule then takes some 100 MB, and its transforms a second."""

# Blocks of rows

BLOCK_POINTS = 200_000
"""The quadrature points of one block. That is some 2,000 risks, whose arrays fit a core's cache."""

LEAST_BLOCK_POINTS = BLOCK_POINTS / 16
"""A smaller block is not worth a thread of its own."""

POINTS_OF_A_RISK, POINTS_OF_A_COMPOUND = 100, 500
"""The usual sizes of their quadrature rules, for planning before any is fitted."""

POINTS_OF_A_SMALL_ROW = 12
"""What a row that is taken by its moments counts for in the size of a block. It keeps no points."""

POINTS_OF_A_SMALL_COMPOUND = 25
"""The same for a random sum under dependence, whose moments take a lattice."""

CELLS_OF_A_SMALL_COMPOUND = 1200
"""Those of all the lattices that are tried for it."""

POINTS_OF_A_MOMENT_RULE = 50
"""Those at which a continuous row's moments are found."""

TAIL_POINTS = 8
"""A rule that follows a far tail has this many times as many points."""

POINTS_OF_A_QUICK_ROW = 120
"""With fewer points in all states together, a row is as quick to fit again as to keep."""

QUICK_BLOCKS_BYTES = 64 << 20
"""Blocks of such rows are kept only up to this size."""

FACTORS_BYTES = 256 << 20
"""Of all rows' transforms at a run of frequencies. More at once would be no faster."""

BLOCK_FACTORS_BYTES = 8 << 20
"""Of one block's transforms at a run of frequencies, so that they stay in a core's cache."""

TABLE_TERM_BYTES = 64
"""What is in use at once for a term of a compound risk's series, and should stay in a cache."""

CACHED_ROWS = 4000
"""The factors of so many rows at a few real arguments stay in a core's cache."""

CACHED_CELLS, CACHED_TILED_CELLS = 30_000, 150_000
"""So many are discretized at once, where each needs its cdf and where only a few in a tile do."""

CELLS_WORTH_THREADS = 30_000
"""Discretizing fewer is not worth waking a thread for."""

LISTED_STATES_AT_ONCE = 40_000
"""The factors of so many outcomes times states take 640 kB for each risk."""

DRAWS_AT_ONCE = 1_000_000
"""So many draws of each of two copies take 16 MB."""

SPECTRA_WORTH_FREEING = 32 << 20
"""The risks' spectra on a lattice are freed above this size, since shares can make them again."""

AMPLE_MEMORY = 512 << 20
"""Above this limit, the allocator may hold on to freed memory, which saves page faults."""

# Small rows

FEWEST_SMALL_ROWS, FEWEST_DEAR_SMALL_ROWS = 2000, 64
"""A book with fewer rows has too few small ones to repay the search for them.

The second is for common factors and for random sums, where a rule of a row's own is far dearer.
"""

MOST_CLAIMS_ON_A_LATTICE = 100.0
"""A random sum with more is never small under dependence, since its table is then the quicker."""

DEAREST_WITHOUT_MOMENTS = 10 * WORK_BUDGET
"""At an effort of 1, the time that may go on a first series in which no row is taken as small.

Under common factors, a longer series may take no more either.
"""

SIZED_ROWS, MOMENT_POINTS = 65_536, 131_072
"""The rows that are sized together, and the points of the rows whose moments are found together.

Each array is then about as large as a core's cache. With shorter ones, two threads lose more in
handing each other Python's lock, at every call of NumPy, than they gain.
"""

COMPOUNDED_CELL = 15.0
"""One cell of a small random sum's lattice: its part in two FFTs, and in the exponential."""

COMPOUND_TABLE = 2.5e5
"""All of a random sum's table, with the rule that is fitted to it."""

TWO_VALUED_SPEEDUP = 32
"""So many risks of two values take about as long at the nodes as one that is mixed from states."""

FEWEST_POOLED_ROWS = 128
"""So many fill a tile of the kernels that find their cumulants."""

STATES_WORTH_SHAPES = 8
"""From so many states, it pays to sort a pool's rows so that those of one shape are taken once."""

COMPOUNDS_AT_ONCE = 8192
"""The random sums whose lattices are refined together. With fewer, each size has too few rows."""

COMPOUNDS_ON_SCORES = 1024
"""The same under common factors, where each keeps some 20 kB of terms."""

POOLED_BATCH_VALUES, POOLED_BATCH_ROWS = 4_000_000, 32_768
"""The rows times states, and the rows, that a thread takes at once: a tenth of a second at most."""

FEWEST_POOLED_COLUMNS = 16
"""With fewer frequencies at once, interpolating the cumulants would cost more than using them."""

RESULTS_A_THREAD = 8
"""So many large results are held at once for each thread, before they are added up."""

# Derivatives and what-ifs

SUBSTITUTES_AT_ONCE, FEWEST_SUBSTITUTES = 4096, 64
"""So many fill a block of rows, and fewer than the second would be mostly Python's calls."""

SUBSTITUTES_SHARE = 1 / 64
"""Of the memory limit, for the rules of one book of substitutes, between runs of frequencies."""

SUBSTITUTE_BYTES = 250
"""For one risk at one step: its family, its sizes and its readings."""

RERUN, RERUN_ROW, RERUN_COMPOUND = 3e6, 1500.0, 5e5
"""Solving a book again: at the least, for each row, and for each random sum."""

RERUN_AMONG_ATOMS = 1e8
"""More, if it is inverted and has atoms, which must then be sought near VaR."""

RERUNS_BUDGET, SURE_RERUNS = 10 * WORK_BUDGET, 16
"""The time for whole runs at an effort of 1, and the runs that any book may have."""

MENDING_SHARE = 1 / 4
"""Of that, for derivatives that have a value already, which only misses its tolerance."""

QUICK_RERUNS_SHARE = 1 / 30
"""Of that, for whole runs that are not needed, but give an answer more digits."""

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

GPU_MOMENT_LAUNCHES, GPU_POOL_LAUNCHES, GPU_TABLE_LAUNCHES = 15, 20, 100
"""Those for some rows' moments, for a pool at some nodes, and for some compound risks' series."""

GPU_PIECE_VALUES = 30_000_000
"""About how many numbers a GPU takes in one launch, if it has some gigabytes free."""

GPU_LATTICE_LAUNCHES = 100
"""The kernel launches and copies that a lattice's transform usually takes on a GPU."""

# The same on a lattice, for each cell

SPECTRUM_CELL_BYTES, KEPT_CELL_BYTES = 96, 48
"""Of the sum, while its spectrum is made, and afterwards with its running sums."""

TRANSFORMED_RANK_BYTES = 20
"""For each rank past two, of a row that a thread is transforming."""

TILTED_CELL_BYTES = 32
"""For each rank of a tilted risk: a log, a tilted mass and their spectrum."""

TABLE_CELL_BYTES = 24
"""A risk's mass is kept with an amount and a running sum, or with those of two ranks."""

DISCRETIZING_CELL_BYTES, DISCRETIZED_CLAIM_BYTES = 160, 200
"""Of the widest row, and of a random sum's claim, while its cdf is evaluated."""

DISCRETIZED_RANK_BYTES = 32
"""Each rank of a row in hand has its mass, and the differences of that."""

COMPOUND_CELL_BYTES, COMPOUND_CLAIM_BYTES = 128.0, 64.0
"""Of a random sum and of its claim, during their FFTs."""

COMPOUND_TABLE_BYTES, MOMENT_TABLE_BYTES = 400, 1024
"""Of a random sum's table, whose FFT can be several times as long. Moments need a longer tail."""

LISTED_NUMBER_BYTES = 16
"""Each number of a list of outcomes is held twice while they are sorted."""

# The same for the scenarios of a batch that are taken together

SHORT_PMF_CELL_BYTES = 64
"""For a row at one cell: two ranks on a circle twice as wide, and a copy of them."""

EXTRAPOLATED_CELL_BYTES = 256
"""The same for a smooth risk on three lattices, which makes several copies."""

SMOOTH_ROW_BYTES = 4096
"""For a smooth risk, if its moments need quadrature."""

FORM_RISK_BYTES = 64
"""For each risk, the indices that a copula's two forms hold."""

# The sides of treaties with aggregate terms (`reinsurance`)

CHAIN_TRANSFORM = 6e-8
"""Seconds for each cell of one damped FFT, with the work of filling it."""

CHAIN_PRODUCT = 8e-9
"""Seconds for each cell of one step from a number of claims to another."""

CHAIN_ARRAYS = 6
"""Of transforms by the number of claims, which the chain holds at once."""

MOST_CHAINED_CLAIMS = 5000
"""Above the lowest deductible. The chances of the chain's steps alone then take 200 MB."""

SIDE_SCALE, DEAREST_SIDE_SCALE = 3.0, 20.0
"""Seconds for the finest lattice of one scale: usually, and where that buys too few cells."""

ROUGH_SIDE_SCALE = 0.4
"""The same, where a finer lattice would only sharpen some atoms and kinks, or small amounts."""

EXACT_SIDE = 5.0
"""Seconds for the exact sum on the claims' own lattice, which is about what a rough table takes."""

EVENT_PARTS = 3.0
"""Seconds for the finest lattice on which the shares of events are split among their parts."""
