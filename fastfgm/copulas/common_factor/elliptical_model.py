"""The states and the contraction of a Gaussian or t copula, at one resolution."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from fastfgm_kernels.factor_forms import Calibrated, InChunks, Remixed
from fastfgm_kernels.forms import Form, Sum
from fastfgm_kernels.lazy import cached_property
from fastfgm_kernels.mixing import Mixing

from ... import dispatch
from ...settings import Settings
from ..state_law import USUAL_RESOLUTION, Resolution
from .basis import Accuracy, NormalBasis, NormalGrid
from .normal_forms import Differentiation, NormalForms, Points, normal_chances, normal_grid
from .refinement import Fineness, refined
from .scales import NormalScore
from .sobol import Sampler
from .structures import Classes, Structure
from .student import StudentStates, scale_rule, scale_step

# Under quasi-random states, the first step in log W² is so many times that which is exact for so
# many risks, which leaves less error than the points do. It shrinks as the fourth root of the
# points, and each scramble has nodes of its own, so its error is seen.
_SAMPLED_SCALE_STEPS, _SAMPLED_SCALE_RISKS = 2.5, 6.0


class Stratum(NamedTuple):
    """One value of a t copula's common scale. A Gaussian copula has one stratum, with no mixing."""

    chance: float
    mixing: Mixing | None


class _Term(NamedTuple):
    stratum: Stratum
    points: Points | None = None


class EllipticalModel:
    """The replicates of a law share one of these, and so its points."""

    def __init__(self, structure: Structure, df: float, resolution: Resolution) -> None:
        """No residual of the structure may be 0."""
        self.structure, self.df, self.resolution = structure, df, resolution
        self.accuracy = Accuracy.of(resolution, structure.size)
        self.normal_grid = normal_grid(structure, self.accuracy)
        self.student = StudentStates(df, self.normal_grid) if df < math.inf else None
        self._strata: dict[tuple[float, float], list[Stratum]] = {}
        self._sampled: dict[int, list[_Term]] = {}
        # These two are by the risks' classes, as bytes.
        self._forms: dict[bytes, NormalForms] = {}
        self._chances: dict[tuple[int, bytes], FloatArray] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return EllipticalModel, (self.structure, self.df, self.resolution)

    @property
    def grid(self) -> NormalGrid:
        return self.student.grid if self.student else self.normal_grid

    def _scale_step(self, risks: float) -> float:
        return scale_step(self.df, risks, self.accuracy) if self.student else 0.0

    def _strata_at(self, step: float, offset: float = 0.0) -> list[Stratum]:
        if self.student is None:
            return [Stratum(1.0, None)]
        if (step, offset) not in self._strata:
            scales, chances = scale_rule(self.df, step, self.accuracy.depth, offset)
            mixings = map(self.student.given, scales.tolist())
            self._strata[step, offset] = list(map(Stratum, chances.tolist(), mixings))
        return self._strata[step, offset]

    def pair_strata(self) -> Iterator[tuple[float, FloatArray]]:
        """Enough for two risks: each one's chance, and its (Gaussian states, states) matrix."""
        for chance, mixing in self._strata_at(self._scale_step(2)):
            yield chance, mixing.matrix() if mixing else np.eye(self.normal_grid.size)

    @cached_property
    def basis(self) -> NormalBasis:
        chances = normal_chances(self.normal_grid)
        if self.student is None:
            return NormalBasis(NormalScore(), self.normal_grid, chances)
        mixed = sum(chance * chances @ matrix for chance, matrix in self.pair_strata())
        return NormalBasis(self.student.scale, self.student.grid, np.asarray(mixed))

    @cached_property
    def _sampler(self) -> Sampler:
        structure, spreads = self.structure, self.resolution.sizes(self.structure.size)
        assert structure.sampled is not None
        return Sampler(structure.sampled, structure.sampled_spreads(spreads))

    def _sampled_terms(self, scramble: int) -> list[_Term]:
        if scramble not in self._sampled:
            count = self.resolution.points
            step = _SAMPLED_SCALE_STEPS * self._scale_step(_SAMPLED_SCALE_RISKS)
            step *= (USUAL_RESOLUTION.points / count) ** 0.25
            strata = self._strata_at(step, np.random.default_rng([scramble, count]).random())
            chances = np.array([stratum.chance for stratum in strata])
            self._sampled[scramble] = [
                _Term(strata[number]._replace(chance=1.0), points)
                for number, points in self._sampler.strata(count, scramble, chances)
            ]
        return self._sampled[scramble]

    def _pooled_terms(self, scrambles: Sequence[int]) -> list[_Term]:
        terms = [term for scramble in scrambles for term in self._sampled_terms(scramble)]
        if self.student is None:  # All points can then pick from one table.
            each = (term.points for term in terms if term.points)
            terms = [_Term(terms[0].stratum, Points(*map(np.concatenate, zip(*each, strict=True))))]
        share = 1 / len(scrambles)
        return [_Term(stratum._replace(chance=share), points) for stratum, points in terms]

    def form(
        self,
        rows: IntArray,
        exact: bool,
        scrambles: Sequence[int],
        by: Differentiation | None = None,
    ) -> Form:
        structure, d = self.structure, self.structure.size
        classes = structure.classes(rows)
        if structure.sampled:
            return self._sampled_form(classes, exact, scrambles, by)
        forms, factor_rows = NormalForms(structure, classes, self.accuracy, by), int(rows.max()) + 1

        def rule(fineness: Fineness) -> Form:
            strata = self._strata_at(self._scale_step(max(fineness.share * d, 1)), fineness.offset)
            return _over_strata(strata, [forms.form(fineness)] * len(strata), factor_rows)

        precision = max(structure.precision, d / 2 if self.student else 0)
        inner = refined(rule, precision, self.resolution, d, exact)
        return InChunks(inner, classes.of_risks, self._widest(forms, classes))

    def _uncalibrated(
        self, forms: NormalForms, count: int, exact: bool, scrambles: Sequence[int]
    ) -> Form:
        """For factors with a row for each of `count` classes."""
        structure, terms = self.structure, self._pooled_terms(scrambles)

        def rule(fineness: Fineness) -> Form:
            each = [forms.form(fineness, term.points) for term in terms]
            return _over_strata([term.stratum for term in terms], each, count)

        return refined(rule, structure.precision, self.resolution, structure.size, exact)

    def _sampled_chances(self, forms: NormalForms, classes: Classes, scramble: int) -> FloatArray:
        """(classes, states). Each is the derivative by that factor, where all factors are 1."""
        key, count = (scramble, classes.of_risks.tobytes()), len(classes.rows)
        if key not in self._chances:
            form = self._uncalibrated(forms, count, False, [scramble])
            ones, host = (
                np.ones((count, self.grid.size, 1), complex),
                dispatch.cpu(Settings.resolve()),
            )
            self._chances[key] = form.cotangents(host, ones)[:, :, 0].real.copy()
        return self._chances[key]

    def _forms_of(self, classes: Classes, by: Differentiation | None = None) -> NormalForms:
        """For factors with a row for each class."""
        in_order, key = (
            classes._replace(rows=np.arange(len(classes.rows))),
            classes.of_risks.tobytes(),
        )
        if by is not None:
            return NormalForms(self.structure, in_order, self.accuracy, by)
        if key not in self._forms:
            self._forms[key] = NormalForms(self.structure, in_order, self.accuracy)
        return self._forms[key]

    def _sampled_form(
        self, classes: Classes, exact: bool, scrambles: Sequence[int], by: Differentiation | None
    ) -> Form:
        count, forms = len(classes.rows), self._forms_of(classes)
        sampled = np.mean([self._sampled_chances(forms, classes, one) for one in scrambles], axis=0)
        inner = self._uncalibrated(self._forms_of(classes, by), count, exact, scrambles)
        calibrated = Calibrated(classes.rows, self.basis.chances - sampled, inner)
        return InChunks(calibrated, classes.of_risks, self._widest(forms, classes))

    def _widest(self, forms: NormalForms, classes: Classes) -> int:
        return max(forms.widest, len(classes.rows) * self.grid.size)


def _over_strata(strata: Sequence[Stratum], forms: Sequence[Form], rows: int) -> Form:
    """The mean of each stratum's Gaussian form, for factors that have that many rows."""
    kinds = np.zeros(rows, np.int64)
    each = [
        Remixed(stratum.mixing, kinds, form) if stratum.mixing else form
        for stratum, form in zip(strata, forms, strict=True)
    ]
    return Sum(each, np.array([stratum.chance for stratum in strata]))
