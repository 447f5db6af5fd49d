"""This module reads the arguments that choose the kind of standard errors.

It also reads the observation weights, which say how the errors' variances differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.notes import Note
from .._base.typing import Array, Matrix
from .._covariance.kinds import Covariance, EqualVariances, Robust
from .._covariance.nested_effects import nested_groups, with_nested_effects
from .._data.panel import Absorbed
from ..exceptions import FewClustersWarning, KernelWarning
from .rows.groups import groupings_in, read_groups
from .rows.matching import Clues, Units, read_labels
from .rows.read_columns import preview
from .weights.read_weights import is_weights, place_beside

IV_KINDS = (None, "white", "hac", "cluster")
LIKELIHOOD_KINDS = (*IV_KINDS, "qml")
FEW_CLUSTERS = 30
# A kernel whose mean weight is this large leaves about a quarter of a variance out.
WIDE_KERNEL = 0.25
# Beside a weight that is this many times larger, a row is lost in rounding error.
WIDEST_WEIGHTS = 1e12
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_NO_ZERO = (
    "That cannot take a row out, since its y is still in its neighbours' spatial lags. "
    "To leave it out, make its weight missing and pass missing='drop'."
)


@dataclass(frozen=True)
class Errors:
    """This class holds the arguments `robust`, `gwk` and `clusters`.

    Clustered standard errors are always corrected for leverage, and use Student's t.
    With `corrected`, the kinds "white" and "hac" are corrected too.
    """

    robust: str | None = None
    gwk: Any = None
    clusters: Any = None
    corrected: bool = False

    @classmethod
    def asked(
        cls,
        given: Mapping[str, Any],
        allowed: tuple[str | None, ...],
        *,
        corrected: bool = False,
    ) -> "Errors":
        """Check that `robust` is `allowed`, and fits `gwk` and `clusters`."""
        robust = options.choice("robust", given["robust"], allowed)
        gwk, clusters = given["gwk"], given["clusters"]
        if (robust == "hac") != (gwk is not None):
            raise ValueError("robust='hac' and gwk= go together: pass both or neither.")
        if robust != "hac" and (robust == "cluster") != (clusters is not None):
            raise ValueError(
                "robust='cluster' and clusters= go together: pass both or neither."
            )
        return cls(robust, gwk, clusters, corrected and robust in ("white", "hac"))

    def read(
        self, units: Units, clues: Clues, absorbed: Absorbed | None
    ) -> tuple[Covariance, list[Note]]:
        """Return the kind of covariance for these rows, and any warnings."""
        n = len(units.index)
        informative = np.ones(n, bool) if absorbed is None else ~absorbed.singletons
        singletons = n - int(informative.sum())
        if self.robust is None:
            return EqualVariances(singletons), []
        kernel, notes = self._kernel(units)
        ways, label_notes = self._ways(units, clues, informative)
        notes = label_notes + notes
        for phrase, codes, _ in ways:
            notes += _few_clusters(phrase, codes[informative])
        kind = Robust.of(
            n,
            self.robust,
            [codes for _, codes, _ in ways],
            kernel,
            corrected=self.corrected or bool(ways),
            singletons=singletons,
            counts=[len(pd.unique(codes[informative])) for _, codes, _ in ways],
        )
        kind = replace(kind, cluster_names=tuple(name for _, _, name in ways))
        if absorbed is not None:
            kind = with_nested_effects(kind, absorbed.own.factors)
        return kind, notes

    def _kernel(self, units: Units) -> tuple[Matrix | None, list[Note]]:
        """Return the HAC kernel in the rows' order, and any warnings."""
        if self.gwk is None:
            return None, []
        kernel, _, notes = place_beside(self.gwk, units, "gwk", diagonal=1.0)
        if np.abs(kernel.data).max() > 1 + 1e-6:
            raise ValueError(
                "gwk has weights above one, so it is no kernel. Build it with "
                "libpysal.weights.Kernel, and leave it untransformed."
            )
        return kernel, notes + _wide_kernel(kernel)

    def _ways(
        self, units: Units, clues: Clues, informative: Array
    ) -> tuple[list[tuple[str, Array, str]], list[Note]]:
        """Return each way of clustering, and any warnings about its labels.

        A way is a phrase for messages, such as " by state", each row's cluster, and the
        column's name. `informative` marks the rows that the effects do not fit exactly.
        """
        if self.clusters is None:
            return [], []
        columns = groupings_in(self.clusters, len(units.index))
        if not 1 <= len(columns) <= 2:
            raise ValueError(
                f"clusters has {len(columns)} columns; it takes one, or two for "
                "two-way clusters. Leave out any column whose groups lie within "
                "another's. For the cells of several columns, pass one label a cell, "
                "such as data.groupby(columns).ngroup()."
            )
        ways = []
        notes = []
        for place, column in enumerate(columns, 1):
            groups = read_groups(column, "clusters", units, clues)
            codes, levels = groups.codes, groups.levels
            notes += groups.notes
            name = f" by {levels.name or f'column {place}'}" if columns[1:] else ""
            if len(pd.unique(codes[informative])) < 2:
                aside = "" if informative.all() else ", beside the effects' singletons"
                raise ValueError(f"clusters has one group{name}{aside}; it needs many.")
            ways.append((name, codes, str(levels.name or "")))
        if len(ways) == 2:
            # Clusters that lie within the other way's add no correlated pair.
            for (_, inner, _), outer in (ways, ways[::-1]):
                if nested_groups(inner, outer[1]).all():
                    return [outer], notes
        return ways, notes


def read_observation_weights(
    value: Any, units: Units, clues: Clues
) -> tuple[Array | None, str]:
    """Return the fitted rows' observation weights, or None, and their name, or "".

    `value` holds a number for each row that was given, or names a column or a level.
    """
    if value is None:
        return None, ""
    given = units.whole or units
    n = len(given.ids)
    if is_weights(value) or getattr(value, "shape", None) == (n, n):
        raise ValueError(
            "weights takes observation weights, such as population, with one number "
            "for each row. Pass spatial weights as w."
        )
    if not isinstance(value, str) and np.shape(value) not in ((n,), (n, 1)):
        raise ValueError(f"weights must hold one number for each of the {n} rows.")
    column = read_labels(value, "weights", replace(clues, w_ids=given.ids), n)
    column = column if units.rows is None else column[units.rows]
    if not column.dropna().inferred_type.startswith(_NUMBERS):
        raise ValueError(f"weights must be numbers; got {preview(column)}.")
    weights = pd.Series(column).to_numpy(float, copy=True, na_value=np.nan)
    for is_bad, what, remedy in (
        (np.isnan(weights), "missing", "Fill them in, or pass missing='drop'."),
        (np.isinf(weights), "infinite", "Each must be a positive number."),
        (weights < 0, "negative", "Each must be a positive number."),
        (weights <= weights.max() / WIDEST_WEIGHTS, "zero or nearly zero", _NO_ZERO),
    ):
        if is_bad.any():
            raise ValueError(
                f"weights is {what} in {is_bad.sum()} rows, first "
                f"{preview(units.index[is_bad])}. {remedy}"
            )
    return weights, "" if column.name is None else str(column.name)


def _few_clusters(name: str, codes: Array) -> list[Note]:
    """Return a warning if the effective number of clusters is small.

    That number is (sum of sizes)^2 / (sum of squared sizes). `codes` leaves out the
    rows that fixed effects fit exactly, since those carry no information.
    """
    sizes = np.bincount(codes).astype(float)
    # Unequal clusters act like fewer equal ones.
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    if round(effective) >= FEW_CLUSTERS:
        return []
    text = (
        f"There are {np.count_nonzero(sizes)} clusters{name}, worth {effective:.0f} of "
        f"equal size. With fewer than {FEW_CLUSTERS}, clustered standard errors are "
        "rough, even with their correction for leverage and Student's t."
    )
    return [(FewClustersWarning, text)]


def _wide_kernel(kernel: Matrix) -> list[Note]:
    """Return a warning if the HAC kernel K covers much of the sample.

    The rows' scores s sum to zero, so s'Ks falls to zero as K's weights rise to one.
    """
    n = kernel.shape[0]
    mean_weight = (kernel.data.sum() - n) / max(n * (n - 1), 1)
    if mean_weight < WIDE_KERNEL:
        return []
    text = (
        f"The kernel gwk covers much of the sample: its mean weight over all pairs is "
        f"{mean_weight:.2f}. HAC standard errors fall towards zero as that nears one. "
        "Use a smaller bandwidth, and check the units of the coordinates."
    )
    return [(KernelWarning, text)]
