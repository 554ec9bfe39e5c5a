"""The moments of many rows that share their masses, as matrix products on either back end."""

import math

from . import costs
from .arrays import DeviceArray
from .protocol import LAST_MOMENT, Backend


def suit_products(offsets: DeviceArray, masses: DeviceArray) -> bool:
    """Whether that is quicker than a kernel, for the arguments of `moment_coefficients`."""
    return bool(masses.shape[2] < offsets.shape[1] and len(masses) >= costs.STATES_FOR_BLAS)


def fill_by_products(
    backend: Backend, offsets: DeviceArray, masses: DeviceArray, out: DeviceArray
) -> None:
    shared, powers = masses[:, :, 0], 1.0 * offsets
    out[0] = masses.sum(axis=1)
    for order in range(1, LAST_MOMENT + 1):
        backend.xp.matmul(shared / math.factorial(order), powers, out=out[order])
        powers *= offsets
