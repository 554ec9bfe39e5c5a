"""The change in a measure from dropping each risk, or each segment."""

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import progress
from ..methods.responses import Probe, Responses
from ..results.what_ifs import Target
from .rises import settled_rises
from .subject import Subject, Value, measured

# The reverse pass gives all single risks for the time that so many segments would take.
_SEGMENTS_FOR_ONE_PASS = 4


def _of_segments(probe: Probe, segments: Sequence[IntArray], d: int) -> Responses:
    singles = sum(len(risks) == 1 for risks in segments)
    each = probe.each_dropped() if singles >= _SEGMENTS_FOR_ONE_PASS else None
    step, found = progress.stage(f"dropping {len(segments):,} segments", len(segments)), []
    for risks in segments:
        with progress.hidden():
            if len(risks) == d:
                found.append(Responses.unknown(1))
            else:
                found.append(each.take(risks) if each and len(risks) == 1 else probe.dropped(risks))
        step()
    return Responses.joined(found)


def incremental(
    subject: Subject, target: Target, segments: Sequence[IntArray] | None
) -> FloatArray:
    """For each of those sets of members, or else for each member."""
    members, d = target.members, target.law.d
    names: Sequence[Hashable] = members.names
    if segments is not None:
        names = [f"the segment of {members.names[risks[0]]}" for risks in segments]

    def ask(probe: Probe) -> Responses:
        return probe.each_dropped() if segments is None else _of_segments(probe, segments, d)

    # Parts that share events are not the sum's own risks, and a span has changed the risks.
    is_of_risks = d == subject.book.d > 1 and subject.options.grid is None
    has_probe = is_of_risks and not subject.prefers_runs(target, len(names))
    found = subject.probed(target, ask) if has_probe else None

    def of_members(kept: IntArray, rtol: float | None) -> Value:
        if not len(kept):
            return Value(0.0, 0.0)
        return measured(target, lambda: members.sum_of(kept, rtol or target.law.rtol))

    whole = cache(lambda rtol: of_members(np.arange(d), rtol))

    def by_runs(item: int, rtol: float | None) -> Value:
        rest = of_members(
            np.delete(np.arange(d), item if segments is None else segments[item]), rtol
        )
        return Value(whole(rtol).value - rest.value, whole(rtol).error + rest.error)

    return settled_rises(subject, target, found, names, by_runs, "the incremental")
