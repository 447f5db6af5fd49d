"""This module decides when two labels are the same, and numbers the groups.

The labels 1, 1.0 and "1" are the same, and so are a date and its text.
"""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._base.notes import Note
from ..._base.typing import Array
from ...exceptions import LabelWarning

_WHOLE = re.compile(r"([-+]?\d+)(\.0*)?")
_FRACTION = re.compile(r"[-+]?\d+\.\d*[1-9]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_TRUTHS = {"True": True, "False": False}
_BLANKS = ("", "nan", "NaN", "None", "<NA>", "NaT")


class Crossed(str):
    """This string names groups that cross several columns, as "region^year" does."""

    columns: tuple[Any, ...]

    @classmethod
    def of(cls, name: str, columns: Sequence[Any]) -> Self:
        """Return the name, which remembers the columns that it crosses."""
        out = cls(name)
        out.columns = tuple(columns)
        return out


def meaning(label: Any) -> Hashable:
    """Return what a label stands for in any type: a number, a time or itself."""
    if isinstance(label, str):
        return _meaning_of_text(label.strip())
    if isinstance(label, pd.Period | Decimal):
        return _meaning_of_text(str(label))
    if isinstance(label, bytes):
        return _meaning_of_text(label.decode(errors="replace").strip())
    if isinstance(label, dt.date | np.datetime64):
        return pd.Timestamp(label)
    return label


def _meaning_of_text(text: str) -> Hashable:
    """Return the number, truth value or date that a text spells, or the text."""
    if text[:1].isalpha():
        return _TRUTHS.get(text, text)
    whole = _WHOLE.fullmatch(text)
    if whole:
        return int(whole[1])
    if _FRACTION.fullmatch(text):
        return float(text)
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return text


def _objects(values: Any) -> pd.Index:
    """Return an index of these values in which pandas converts nothing."""
    return pd.Index(list(values), dtype=object, tupleize_cols=False)


def _is_numeric(labels: pd.Index) -> bool:
    """Say whether the labels have a numeric type."""
    return labels.dtype.kind in "iuf"


def positions(labels: pd.Index, known: pd.Index) -> Array:
    """Return each label's position among the distinct `known` ones, or -1.

    A label that is not there as written is sought by its meaning.
    """
    if _is_numeric(labels) and _is_numeric(known):
        return known.get_indexer(labels)
    if labels.dtype == known.dtype:
        found = known.get_indexer(labels)
    else:
        found = _objects(known).get_indexer(_objects(labels))
    absent = np.flatnonzero(found < 0)
    if not len(absent):
        return found
    meanings = _objects(map(meaning, known))
    # "1" and "01" are two labels if both are known, so 1 is neither.
    single = np.flatnonzero(~meanings.duplicated(keep=False))
    codes, sought = pd.factorize(labels[absent], use_na_sentinel=False)
    places = meanings[single].get_indexer(_objects(map(meaning, sought)))
    found[absent] = np.append(single, -1)[places][codes]
    return found


def _twins(levels: Sequence[Any]) -> list[list[int]]:
    """Return the sets of positions at which distinct labels have one meaning."""
    by_meaning: dict[Hashable, list[int]] = {}
    for place, label in enumerate(levels):
        by_meaning.setdefault(meaning(label), []).append(place)
    return [places for places in by_meaning.values() if len(places) > 1]


def _spelling_note(role: str, examples: list[Any], outcome: str) -> Note:
    """Return the warning that one label seems to be written in two ways."""
    shown = " and ".join(map(repr, examples))
    text = (
        f"{role} seems to write one label in two ways, such as {shown}. They were "
        f"taken as {outcome}. Give the column one type and one spelling."
    )
    return LabelWarning, text


def category_notes(levels: Sequence[Any], role: str) -> list[Note]:
    """Return a warning if two categories of a regressor are spelled alike."""
    return [
        _spelling_note(role, [levels[place] for place in places], "different")
        for places in _twins(levels)[:1]
    ]


def sorted_codes(labels: pd.Index) -> tuple[Array, pd.Index]:
    """Return each label's code and the distinct labels, sorted if they can be."""
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
    return codes, levels


def lies_within(fine: Array, coarse: Array) -> bool:
    """Say whether each group of the codes `fine` lies in one group of `coarse`."""
    some = np.empty(fine.max() + 1, int)
    some[fine] = coarse
    return bool((some[fine] == coarse).all())


def _in_time_order(
    codes: Array, levels: pd.Index, period: Array | None
) -> tuple[Array, pd.Index]:
    """Sort the groups by time if each of them is one of the periods."""
    if period is None or len(levels) != period.max() + 1 or codes.min() < 0:
        return codes, levels
    if not lies_within(codes, period):
        return codes, levels
    order = np.empty(len(levels), int)
    order[period] = codes
    return period, levels[order]


def factorize(
    labels: pd.Index, role: str, period: Array | None = None
) -> tuple[Array, pd.Index, list[Note]]:
    """Return each row's code (-1 if missing), the labels, and any warnings.

    The labels are sorted if they can be. One label in two types is one group, but two
    texts stay two groups, however alike. If `period` gives each row's period, text or
    categories that name those periods are put in the order of time.
    """
    codes, levels = sorted_codes(labels)
    levels = levels.rename(labels.name)
    if levels.dtype.kind != "O" or isinstance(levels, pd.PeriodIndex):
        return codes, levels, []
    values = levels.tolist()
    notes: list[Note] = []
    kept = np.arange(len(values))
    for places in _twins(values):
        twins = [values[place] for place in places]
        if sum(isinstance(label, str) for label in twins) > 1:
            notes.append(_spelling_note(role, twins, "different"))
        else:
            notes.append(_spelling_note(role, twins, "the same"))
            kept[places] = places[0]
    notes = notes[:1]
    blanks = [v for v in values if isinstance(v, str) and v.strip() in _BLANKS]
    if blanks:
        text = (
            f"{role} has the label {blanks[0]!r}, which looks like a missing one. Its "
            "rows were taken as one group. Fill it, or drop those rows."
        )
        notes.append((LabelWarning, text))
    distinct, merged = np.unique(kept, return_inverse=True)
    if len(distinct) < len(values):
        codes = np.where(codes < 0, -1, merged[codes])
        levels = levels[distinct]
        if infer_dtype(levels) == "integer":
            levels = levels.infer_objects()
    return *_in_time_order(codes, levels, period), notes


def factorize_crossed(
    labels: pd.MultiIndex, role: str, period: Array | None = None
) -> tuple[Array, pd.MultiIndex, list[Note]]:
    """Do as `factorize` does, for the cells of several columns.

    A row's code is -1 if any of its labels is missing.
    """
    cells = np.zeros(len(labels), np.int64)
    missing = np.zeros(len(labels), bool)
    all_codes = []
    all_levels = []
    notes = []
    for j in range(labels.nlevels):
        codes, levels, level_notes = factorize(labels.get_level_values(j), role, period)
        cells = pd.factorize(cells * len(levels) + codes, sort=True)[0]
        missing |= codes < 0
        all_codes.append(codes)
        all_levels.append(levels)
        notes += level_notes
    example = np.empty(cells.max() + 1, int)
    example[cells] = np.arange(len(cells))
    crossed = pd.MultiIndex(
        all_levels, [codes[example] for codes in all_codes], names=labels.names
    )
    return np.where(missing, -1, cells), crossed, notes


def positions_crossed(labels: pd.MultiIndex, known: pd.MultiIndex) -> Array:
    """Return each tuple's position among the distinct `known` ones, or -1."""
    cells = np.zeros(len(known) + len(labels), np.int64)
    for j in range(known.nlevels):
        places = np.append(positions(labels.levels[j], known.levels[j]), -1)
        codes = np.concatenate([known.codes[j], places[labels.codes[j]]])
        cells = cells * (len(known.levels[j]) + 1) + codes + 1
        if j:
            # Renumbering keeps the product of many levels within an integer.
            cells = pd.factorize(cells)[0]
    # The known tuples came first, so they are numbered by their places.
    found = cells[len(known) :]
    return np.where(found < len(known), found, -1)
