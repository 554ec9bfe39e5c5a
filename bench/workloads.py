"""The list of workloads. Each times two whole calls, from inputs to answers, with nothing cached.

A workload takes `full`, which is false for the small sizes at which CI checks that it runs.
"""

from .common_factors import common_factors, factor_peers
from .decisions import decisions
from .events import event_tables
from .jobs import batches, command_line
from .limits import draws_a_row, long_book_ratios
from .nested import nested_and_rough
from .ordinary import ordinary_books, ordinary_command
from .peers import peers
from .periods import period_tables
from .stronger import stronger
from .sums import (
    erlang_tails,
    fine_span,
    full_table,
    large_book,
    on_gpu,
    scaling,
    small,
    two_threads,
    unprunable,
)

WORKLOADS = (
    ordinary_books,
    ordinary_command,
    draws_a_row,
    long_book_ratios,
    nested_and_rough,
    decisions,
    event_tables,
    period_tables,
    stronger,
    common_factors,
    factor_peers,
    fine_span,
    large_book,
    unprunable,
    full_table,
    scaling,
    two_threads,
    erlang_tails,
    peers,
    small,
    command_line,
    batches,
    on_gpu,
)
