"""The common part of families with a shape and a scale."""

from .. import checks
from .base import Risk


class ShapeScale(Risk):
    _fields = ("shape", "scale")
    shape: float
    scale: float

    def __init__(self, shape: float, scale: float) -> None:
        self.__dict__["shape"] = checks.positive(shape, "shape")
        self.__dict__["scale"] = checks.positive(scale, "scale")
