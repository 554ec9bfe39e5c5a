"""The ordinary books: tables of policies, loans, events and lines, with their known answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


def lognormals(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {"mean": rng.uniform(1e5, 1e6, d), "cv": rng.uniform(0.3, 1, d)}
    return pd.DataFrame({"distribution": "lognormal", **columns})


def life(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.001, 0.02, d)
    amount = np.maximum(np.round(rng.lognormal(12, 0.8, d), -3), 1000)
    return pd.DataFrame({"distribution": "constant", "mean": amount, "claim_probability": chance})


def property_policies(d: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {
        "mean": rng.uniform(2e4, 2e5, d),
        "cv": rng.uniform(0.5, 2, d),
        "claim_probability": rng.uniform(0.01, 0.1, d),
        "limit": 5e4 * rng.integers(1, 11, d),
    }
    return pd.DataFrame({"distribution": "lognormal", **columns})


def cells(d: int) -> pd.DataFrame:
    """Cells of operational risk."""
    rng = np.random.default_rng(1)
    columns = {
        "mu": rng.uniform(7, 10, d),
        "sigma": rng.uniform(1.4, 2.6, d),
        "frequency": 10 ** rng.uniform(-1, 3, d),
    }
    return pd.DataFrame({"distribution": "lognormal", **columns}).round(2)


def events(d: int) -> pd.DataFrame:
    amount = np.round(np.geomspace(1e3, 1e7, d))
    return pd.DataFrame({"distribution": "constant", "mean": amount, "frequency": 0.02})


def loans(d: int) -> pd.DataFrame:
    amount = np.round(np.geomspace(358001, 20000003, d))
    return pd.DataFrame({"distribution": "constant", "mean": amount, "claim_probability": 0.1})


@dataclass(frozen=True)
class Ordinary:
    make: Callable[[int], pd.DataFrame]
    d: int
    var: float
    tvar: float
    least: float
    """The target: how many times as fast as simulation."""
    copula: str = "markov:0.5"
    level: float = 0.995
    digits: float = 1e-6
    """The relative error allowed: the default tolerance, and any rounding of the known answer."""

    @property
    def name(self) -> str:
        kind = self.make.__name__.removesuffix("_policies")
        return f"{kind}, {self.d:,}" + ", EPD" * (self.copula == "epd")


ORDINARY = (
    Ordinary(lognormals, 10, 11_482_667.95, 12_771_059.66, 100),
    Ordinary(lognormals, 1000, 606_270_277.9, 611_702_159.7, 2000),
    Ordinary(lognormals, 100_000, 55_355_294_116, 55_403_916_868, 4000),
    Ordinary(lognormals, 1_000_000, 551_387_515_704, 551_540_522_948, 4000),
    Ordinary(life, 1000, 5_469_000, 5_959_943.718, 60),
    Ordinary(life, 100_000, 262_603_000, 266_004_523.8, 200),
    Ordinary(property_policies, 100, 1, 1, 20),
    Ordinary(property_policies, 1200, 8_454_897.61, 8_832_851.01, 200),
    Ordinary(property_policies, 10_000, 53_156_474.42, 54_097_850.96, 400),
    Ordinary(cells, 56, 1.536881e9, 2.568382e9, 1000, "independence", 0.999, 1.4e-6),
    Ordinary(cells, 56, 1.62165e9, 2.65271e9, 300, "epd", 0.999, 4.1e-6),
    Ordinary(events, 100, 16_658_898, 19_263_398.62, 2, "independence"),
    Ordinary(loans, 25, 46_035_306, 51_955_551.59, 2, "independence", 0.99),
)
