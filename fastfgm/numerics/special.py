"""SciPy's special functions of real arguments, under the types that SciPy does not declare."""

from collections.abc import Callable
from typing import TypeAlias

from fastfgm_kernels.arrays import FloatArray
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
ndtri: RealFunction = special.ndtri
poch: RealFunction = special.poch
stdtr: RealFunction = special.stdtr
xlogy: RealFunction = special.xlogy
