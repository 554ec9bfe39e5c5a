"""SciPy's special functions of real arguments, under the types that SciPy does not declare."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.cpu.normal_quantiles import normal_quantiles
from numpy.typing import ArrayLike
from scipy import special

RealFunction: TypeAlias = Callable[..., FloatArray]

beta: RealFunction = special.beta
betainc: RealFunction = special.betainc
betaincc: RealFunction = special.betaincc
betainccinv: RealFunction = special.betainccinv
betaincinv: RealFunction = special.betaincinv
betaln: RealFunction = special.betaln
binom: RealFunction = special.binom
expit: RealFunction = special.expit
factorial: RealFunction = special.factorial
gamma: RealFunction = special.gamma
gammainc: RealFunction = special.gammainc
gammaincc: RealFunction = special.gammaincc
gammainccinv: RealFunction = special.gammainccinv
gammaincinv: RealFunction = special.gammaincinv
gammaln: RealFunction = special.gammaln
ndtr: RealFunction = special.ndtr
poch: RealFunction = special.poch
stdtr: RealFunction = special.stdtr
xlogy: RealFunction = special.xlogy

_MANY_LEVELS = 30_000  # With fewer at a time, a book is too short to repay loading a kernel.


def ndtri(levels: ArrayLike) -> FloatArray:
    if isinstance(levels, np.ndarray) and levels.size >= _MANY_LEVELS:
        return normal_quantiles(levels)
    quantiles: FloatArray = special.ndtri(levels)
    return quantiles
