"""Which unit each new row is, and the weights in the order of those rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.notes import warn
from ..._base.typing import Array
from ..._inputs.prepare import Prepared
from ..._inputs.rows.matching import Clues, Match, match
from ..._inputs.weights.read_weights import are_several, arranged, read_beside, read_for
from ..._inputs.weights.several import Named, named_weights
from ..._linalg.operator import Operator


@dataclass(frozen=True)
class Rows:
    """The `n` rows that were passed, and those of them that are `predicted`.

    That is all, but for a first period that only supplies time lags. Where the rows
    are the fit's units, `among_given` is each passed row's place among the rows given
    to the fit, and `among_fitted` each predicted row's among those that it fitted.
    """

    clues: Clues
    n: int
    predicted: Array
    among_given: Array | None = None
    among_fitted: Array | None = None

    def as_fitted(self, values: Array) -> Array:
        """From one entry a fitted row to one a predicted row."""
        assert self.among_fitted is not None
        return values[self.among_fitted]


def covers_the_fit(prepared: Prepared, n: int) -> bool:
    """Whether the fit has this many rows, with or without any first period."""
    return n in (prepared.data.n, len(prepared.given.ids))


def find_rows(
    prepared: Prepared, clues: Clues, n: int, left_out: list[str], has_w: bool
) -> Rows:
    """What is `left_out` stays as fitted, so the rows must then be the fit's units."""
    data = prepared.data
    needed = left_out if has_w else [*left_out, "w"]
    if not covers_the_fit(prepared, n):
        counts = f"The fit has {data.n} units but the data have {n} rows"
        if data.past is not None:
            raise ValueError(
                f"{counts}. Time lags come from the fit's own panel: pass all its "
                "rows, with or without the first period."
            )
        if needed:
            raise ValueError(f"{counts}: pass {needed[0]} too.")
        return Rows(clues, n, np.arange(n))

    units = prepared.units if n == data.n else prepared.given
    same_index = clues.index is None or clues.index.equals(units.index)
    if not (needed or data.past is not None or (clues.ids is None and same_index)):
        return Rows(clues, n, np.arange(n))
    matched = units.find(clues)
    warn(matched.notes("the fitted data"))
    order = matched.arrange(np.arange(n))
    among_given = prepared.rows[order] if n == data.n else order
    fitted_place = np.full(len(prepared.given.ids), -1)
    fitted_place[prepared.rows] = np.arange(data.n)
    places = fitted_place[among_given]
    predicted = np.flatnonzero(places >= 0)
    return Rows(clues, n, predicted, among_given, places[predicted])


def new_matrices(prepared: Prepared, w: Any) -> list[Named]:
    """The matrices of a new w, in the order of the fit's."""
    names = list(prepared.data.w_names)
    if isinstance(w, Mapping) and are_several(w) and len(names) > 1:
        if set(w) != set(names):
            raise ValueError(
                f"The keys of w are {list(w)}, but the fit's matrices are {names}."
            )
        w = {name: w[name] for name in names}
    named = named_weights(w, True)
    if len(named) != len(names):
        raise ValueError(
            f"The fit has the lag matrices {names}, but w holds {len(named)}. Pass "
            "one for each, even where it has not changed."
        )
    return named


def read_lag_matrices(prepared: Prepared, rows: Rows, w: Any) -> list[Operator]:
    """Each lag matrix on the predicted rows: those of `w`, or else the fit's."""
    data = prepared.data
    units = prepared.units
    if rows.among_fitted is None:
        operators = []
        for each in new_matrices(prepared, w):
            matrix, labels = read_for(each.weights, rows.n, each.role)
            matched = match(units.with_column(rows.clues), labels, each.role)
            warn(matched.notes(each.role))
            operators.append(Operator(arranged(matrix, matched)))
        return operators

    unmoved = np.array_equal(rows.among_fitted, np.arange(data.n))
    order = Match(None if unmoved else rows.among_fitted)
    fitted = list(data.ws)
    if w is None:
        if unmoved:
            return fitted
        return [Operator(arranged(each.sparse, order)) for each in fitted]
    operators = []
    for each in new_matrices(prepared, w):
        matrix, doubts = read_beside(each.weights, units, each.role)
        warn(doubts)
        operators.append(Operator(arranged(matrix, order)))
    return operators
