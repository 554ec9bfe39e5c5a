"""Segments: the sets of risks that have one label, or one combination of labels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray

from .. import checks
from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Groups(NamedTuple):
    """A column of labels."""

    labels: list[Any]
    """The distinct ones, in the order in which they first appear."""
    of_row: IntArray
    """Each row's place among them."""

    @classmethod
    def of(cls, column: Sequence[Hashable]) -> "Groups":
        places = {label: place for place, label in enumerate(dict.fromkeys(column))}
        of_row = np.fromiter(map(places.__getitem__, column), np.int64, len(column))
        return cls(list(places), of_row)

    def take(self, rows: IntArray) -> "Groups":
        """Those rows, which may be repeated, without the labels that none of them has."""
        firsts, of_row = in_order_of_appearance(self.of_row[rows])
        return Groups([self.labels[k] for k in self.of_row[rows[firsts]].tolist()], of_row)

    def members(self) -> list[IntArray]:
        """The rows of each label."""
        ends = np.cumsum(np.bincount(self.of_row))
        return np.split(np.argsort(self.of_row, kind="stable"), ends[:-1])

    def totals(self, values: FloatArray) -> FloatArray:
        """Values on the last axis, added up for each label."""
        return np.apply_along_axis(lambda row: np.bincount(self.of_row, row), -1, values)


Labels: TypeAlias = Mapping[str, Groups]
"""A book's label columns, by their headings. Each has a row for each risk."""

NO_LABELS: Labels = {}


def in_order_of_appearance(codes: IntArray) -> tuple[IntArray, IntArray]:
    """The first row of each distinct code, and each row's place among those."""
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    return np.sort(firsts), firsts.argsort().argsort()[places]


def combined(first: IntArray, *others: IntArray) -> IntArray:
    """A number from 0 for each distinct combination of some codes of 0 or more."""
    for codes in others:
        size = int(codes.max()) + 1
        if (int(first.max()) + 1) * size > np.iinfo(np.int64).max:
            first = np.unique(first, return_inverse=True)[1]
        first = first * size + codes
    return np.unique(first, return_inverse=True)[1]


def nested(columns: Sequence[Groups]) -> Groups:
    """One group for each combination of labels, whose own label is a tuple of them."""
    firsts, of_row = in_order_of_appearance(combined(*(column.of_row for column in columns)))
    each = ([column.labels[k] for k in column.of_row[firsts].tolist()] for column in columns)
    return Groups(list(zip(*each, strict=True)), of_row)


def segment_index(labels: Sequence[tuple[Hashable, ...]], headings: Sequence[str]) -> "pd.Index":
    """For the labels that `nested` gives, with a level for each of those headings."""
    import pandas as pd

    if len(headings) > 1:
        return pd.MultiIndex.from_tuples(labels, names=headings)
    return pd.Index([path[0] for path in labels], name=headings[0], tupleize_cols=False)


def _spelling(heading: str) -> str:
    return "".join(heading.casefold().replace("_", " ").split())


def label_columns(labels: Labels, headings: Iterable[str]) -> dict[str, Groups]:
    """Those columns in that order, however their headings are spelled."""
    known, found = {_spelling(heading): heading for heading in labels}, {}
    for heading in headings:
        if (spelled := known.get(_spelling(heading))) is None:
            hint = checks.suggest(heading, labels) if labels else "the book has none"
            raise InputError(
                f"{heading!r} is no label column; {hint}. Name it in labels=[...] when the book "
                "is read, or give by a label for each risk"
            )
        found[spelled] = labels[spelled]
    return found


def _label_of_each(by: Any, names: Sequence[Hashable]) -> list[Any]:
    """A dict, or a Series that is indexed by names, is matched to the risks by name."""
    if not hasattr(by, "keys"):
        return list(by.tolist() if hasattr(by, "tolist") else by)
    of_name = dict(by.items())
    # A column of the DataFrame that was read has that frame's row numbers as its index.
    is_numbered = not isinstance(by, Mapping) and by.index.dtype.kind in "iu"
    if is_numbered and len(by) == len(names) and not of_name.keys() >= set(names):
        return list(by.tolist())
    for name in [name for name in names if name not in of_name][:1]:
        raise InputError(f"nothing is given for the risk {name!r}; to go by position, give a list")
    return [of_name[name] for name in names]


def segmentation(by: object, labels: Labels, names: Sequence[Hashable]) -> dict[str, Groups]:
    """The columns that a user's `by` stands for, the outermost first."""
    import pandas as pd

    if isinstance(by, str):
        return label_columns(labels, [by])
    if not isinstance(by, Iterable) or getattr(by, "ndim", 1) > 1:
        raise InputError("by must be a label for each risk, or the names of label columns")
    given = _label_of_each(by, names)
    if given and all(isinstance(label, str) for label in given):
        spellings = set(map(_spelling, labels))
        are_headings = len(given) <= len(labels) and spellings >= set(map(_spelling, given))
        if are_headings or (labels and len(given) != len(names)):
            return label_columns(labels, given)
    if len(given) != len(names):
        raise InputError(
            f"by has {len(given)} labels, but there are {len(names)} risks; give one for each, or "
            "the names of columns that were read with labels=[...]"
        )
    for name, label in zip(names, given, strict=True):
        if not isinstance(label, Hashable) or (not isinstance(label, str) and pd.isna(label)):
            raise InputError(f"by must give the risk {name!r} a label, not {label!r}")
    return {"segment": Groups.of(given)}


def chosen_risks(given: Any, names: Sequence[Hashable]) -> IntArray:
    """The places of the risks that some names, or a mask, stand for."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    is_mask = hasattr(given, "keys") and np.asarray(given).dtype == bool
    listed = _label_of_each(given, names) if is_mask else list(given)
    if listed and all(isinstance(item, bool | np.bool_) for item in listed):
        if len(listed) != len(names):
            raise InputError(f"the mask has {len(listed)} values, but there are {len(names)} risks")
        chosen = np.flatnonzero(listed)
    else:
        known = set(names)
        for name in listed:
            if not isinstance(name, Hashable) or name not in known:
                hint = checks.suggest(name, map(str, dict.fromkeys(names)))
                raise InputError(f"there is no risk {name!r}; {hint}")
        chosen = np.flatnonzero(list(map(set(listed).__contains__, names)))
    if not len(chosen):
        raise InputError("no risk is selected, but a portfolio needs at least one")
    return chosen
