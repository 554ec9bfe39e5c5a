"""Latent scales: rising maps from a risk's level to the real line.

Each copula has one on which a risk's law given the factors is a smooth bump of about one width
wherever it lies. A level is passed as both its cdf and its sf, so that each tail keeps its digits.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray

from ...numerics import special


class Levels(NamedTuple):
    cdf: FloatArray
    sf: FloatArray

    @classmethod
    def of_tail(cls, tail: FloatArray, latent: FloatArray) -> "Levels":
        """For a symmetric law, from the smaller tail at some latent values."""
        return cls(np.where(latent < 0, tail, 1 - tail), np.where(latent < 0, 1 - tail, tail))


class Scale(ABC):
    """An instance must be hashable."""

    @abstractmethod
    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        """It is infinite at the levels 0 and 1."""

    @abstractmethod
    def levels(self, latent: FloatArray) -> Levels: ...

    def ends(self, tail: float) -> tuple[float, float]:
        """The values that have that probability beyond them."""
        low, high = self.latent(np.array([tail, 1 - tail]), np.array([1 - tail, tail])).tolist()
        return low, high


@dataclass(frozen=True)
class NormalScore(Scale):
    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return np.copysign(special.ndtri(np.minimum(cdf, sf)), cdf - sf)

    def levels(self, latent: FloatArray) -> Levels:
        return Levels(special.ndtr(latent), special.ndtr(-latent))


def student_quantiles(df: float, cdf: FloatArray, sf: FloatArray) -> FloatArray:
    """By the incomplete beta function, since P(|T| > t) is I(df / (df + t²); df / 2, 1 / 2)."""
    both_tails = np.minimum(2 * np.minimum(cdf, sf), 1)
    is_far = both_tails < special.betainc(df / 2, 0.5, 0.5)
    odds = np.empty(both_tails.shape)
    with np.errstate(divide="ignore", over="ignore"):
        odds[is_far] = 1 / special.betaincinv(df / 2, 0.5, both_tails[is_far]) - 1
        near = special.betainccinv(0.5, df / 2, both_tails[~is_far])
        odds[~is_far] = near / (1 - near)
        return np.copysign(np.sqrt(df * odds), cdf - sf)


def student_levels(df: float, quantiles: FloatArray) -> Levels:
    return Levels.of_tail(special.stdtr(df, -np.abs(quantiles)), quantiles)


@dataclass(frozen=True)
class StudentScale(Scale):
    """asinh(t / knee), for the quantile t. Far out, a risk's conditional law scales with t."""

    df: float
    knee: float

    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return np.asarray(np.arcsinh(student_quantiles(self.df, cdf, sf) / self.knee))

    def levels(self, latent: FloatArray) -> Levels:
        return student_levels(self.df, self.knee * np.sinh(latent))


@dataclass(frozen=True)
class Mirrored(Scale):
    """That of the survival copula."""

    inner: Scale

    def latent(self, cdf: FloatArray, sf: FloatArray) -> FloatArray:
        return -self.inner.latent(sf, cdf)

    def levels(self, latent: FloatArray) -> Levels:
        sf, cdf = self.inner.levels(-latent)
        return Levels(cdf, sf)
