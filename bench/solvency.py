"""The twelve non-life lines of Solvency II's standard formula.

The correlations and the standard deviations for premium risk are those of Commission Delegated
Regulation (EU) 2015/35, annexes IV and II. The volumes are ours.
"""

import numpy as np
import pandas as pd

# The lower triangle, row by row, in quarters.
_QUARTERS = "2 21 111 2121 11112 221122 1211122 22222222 111122211 1122111121 11121112111"
_DEVIATIONS = [0.1, 0.08, 0.15, 0.08, 0.14, 0.12, 0.07, 0.09, 0.13, 0.17, 0.17, 0.17]
_VOLUMES = [300, 200, 60, 250, 120, 30, 20, 15, 25, 40, 20, 50]


def correlations() -> np.ndarray:
    matrix = np.eye(len(_VOLUMES))
    for row, quarters in enumerate(_QUARTERS.split(), 1):
        matrix[row, :row] = matrix[:row, row] = [int(digit) / 4 for digit in quarters]
    return matrix


def lines() -> pd.DataFrame:
    return pd.DataFrame({"distribution": "lognormal", "mean": _VOLUMES, "cv": _DEVIATIONS})
