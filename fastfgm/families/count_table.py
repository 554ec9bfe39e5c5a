"""Claim counts that are known by their probabilities alone."""

from .columns import Key, columns
from .records import Interval
from .table import EmpiricalFamily


@columns
class CountTable(EmpiricalFamily):
    """It lists all but a vanishing tail, and reports the ends of the whole count."""

    ends: Interval
    description: str

    def support(self) -> Interval:
        return self.ends

    def key(self) -> Key:
        return super().key(), self.ends

    def __repr__(self) -> str:
        return self.description
