"""The types of arrays, and the limits of the numbers in them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
ByteArray: TypeAlias = NDArray[np.uint8]

DeviceArray: TypeAlias = Any
"""An array where a back end computes: NumPy's or CuPy's. The two have no common type."""

FLOAT_BYTES, COMPLEX_BYTES = 8, 16

PAIR_BYTES = 2 * COMPLEX_BYTES
"""The transforms of one risk's minimum and maximum at one frequency."""

TINY = 1e-300
"""Just above the subnormal floats, which are slow. It stands in for 0 in a log or a divisor."""

TINY_ROOT = 1e-150
"""The same for a complex divisor, whose modulus is squared."""

LEAST_MASS = 1e-280
"""A smaller mass is dropped. It could turn subnormal in a transform, and slow it."""

EPSILON = float(np.finfo(float).eps)
