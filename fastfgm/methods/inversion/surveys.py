"""The surveys of one sum. A series that outgrows the risks' rules needs a finer one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ...dispatch import Dispatcher
from ..book import Book
from ..contraction import Contraction
from ..sketch import Sketch
from .memory import Store
from .risk_transforms import RiskTransforms
from .rules import Resolution
from .survey import Survey
from .transform import SumTransform

MakeTransform: TypeAlias = Callable[[RiskTransforms, Contraction, Dispatcher], SumTransform]

_MOST_SURVEYS = 4  # kept; enough for a plot's range and both tails
_HEADROOM = 16.0  # on the frequency of a rule that has to be made again
_TABLE_STEP = 4.0  # compound risks' tables are dear, so their frequencies are powers of this
_NOISY = 100.0  # times the rules' tolerance: a tenth of rtol, in a probability of any size


class Surveys:
    def __init__(
        self,
        book: Book,
        contraction: Contraction,
        dispatcher: Dispatcher,
        sketch: Sketch,
        room: float,
        transform: MakeTransform,
    ) -> None:
        """`room` is the bytes that the risks' rules may be kept in."""
        self._book, self._contraction, self._dispatcher = book, contraction, dispatcher
        self._sketch, self._transform = sketch, transform
        self._store = book.shared(Store, lambda: Store(room))
        self._kept: dict[Resolution, Survey] = {}
        self._too_fine = math.inf
        """The least frequency at which the tables were found to be noise."""

    def at(self, resolution: Resolution) -> Survey:
        if resolution not in self._kept:
            if self._store.used > self._store.room / 2:
                self._store.clear()
            risks = self._book.shared(
                resolution,
                lambda: RiskTransforms(self._book, resolution, self._dispatcher, self._store),
            )
            transform = self._transform(risks, self._contraction, self._dispatcher)
            recent = list(self._kept.items())[1 - _MOST_SURVEYS :]
            self._kept = {**dict(recent), resolution: Survey(transform, self._sketch)}
        return self._kept[resolution]

    def _finer(self, survey: Survey, frequency: float) -> Resolution | None:
        """None if the survey serves that frequency as it is. Atoms alone serve any."""
        has_tables = survey.risks.reads_tables
        if frequency <= survey.resolution.frequency or (self._book.is_discrete and not has_tables):
            return None
        stepped = _TABLE_STEP ** math.ceil(math.log(2 * frequency, _TABLE_STEP))
        return replace(
            survey.resolution, frequency=stepped if has_tables else _HEADROOM * frequency
        )

    def serving(self, survey: Survey, frequency: float) -> Survey:
        """That survey, or a finer one, which serves waves up to that frequency."""
        finer = self._finer(survey, frequency)
        return survey if finer is None else self.at(finer)

    def can_serve(self, survey: Survey, frequency: float) -> bool:
        """False if faster waves would only show the noise in the tables of rough compound risks."""
        finer = self._finer(survey, frequency)
        if finer is None or not survey.risks.reads_tables:
            return True
        if finer.frequency >= self._too_fine:
            return False
        miss, so_far = (own.risks.summary.misses.max() for own in (self.at(finer), survey))
        if miss > max(_NOISY * finer.tolerance, 2 * so_far):
            self._too_fine = finer.frequency
        return finer.frequency < self._too_fine
