"""`functools.cached_property` as it is from Python 3.12 on, with no lock.

In Python 3.11 all instances of a class share one lock for each such property. Threads that work on
different objects then take turns. Worse, a child that is forked while another thread holds the lock
waits for it forever.
"""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __init__(self, function: Callable[[Any], Any]) -> None:
            super().__init__(function)
            self.lock = nullcontext()
