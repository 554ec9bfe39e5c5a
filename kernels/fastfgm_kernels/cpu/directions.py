"""The change in a contraction when one risk's factors are replaced, from its cotangents."""

from ..arrays import ComplexArray, IntArray
from .jit import kernel


@kernel
def along(
    cotangents: ComplexArray,
    directions: ComplexArray,
    rows: IntArray,
    out: ComplexArray,
    lo: int,
    hi: int,
) -> None:
    """out[k] = Σ over the states of cotangents[k] × directions[rows[k]]."""
    for k in range(len(rows)):
        result = out[k, lo:hi]
        for f in range(hi - lo):
            result[f] = 0
        for state in range(cotangents.shape[1]):
            first, second = cotangents[k, state, lo:hi], directions[rows[k], state, lo:hi]
            for f in range(hi - lo):
                result[f] += first[f] * second[f]
