"""This module warns of a z that is made from y, such as income beside log income.

If z = g(y) for a monotone g, then y's value at z's rank is y itself. If z is y per
head, log z is y less a regressor. So a few forms of z are tried against y and log y,
net of the regressors and the effects. The measure is the closest pair's correlation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._base.notes import Note
from .._base.thresholds import thresholds
from .._base.typing import Array
from .._fit.fitted import Fitted
from .._inputs.weights.recipe import Recipe
from .._linalg.basis import orthonormal
from .._projection.effects import Projection
from ..exceptions import SpecificationWarning
from .record import Diagnostic

# An endogenous z may have a correlation of 0.9 with y. A z that is a regressor also
# affects y directly, so its correlation may be higher.
_BEYOND_ENDOGENOUS = 0.95
_BEYOND_REGRESSOR = 0.995


@dataclass(frozen=True)
class _CopyOfY:
    """This is a variable that nearly repeats y, with their partial correlation.

    `built_w` is true if the variable built W but is not a column of z.
    """

    name: str
    correlation: float
    built_w: bool


def _sample(fitted: Fitted) -> Array:
    """Return evenly spaced rows or, if the effects have many groups, whole groups."""
    data = fitted.data
    # A function holds on every row, so a sample of the rows shows it.
    step = -(-data.n // thresholds().sampled_rows)
    if data.absorbed is not None:
        groups = max(data.absorbed.own.factors, key=np.max)
        if groups.max() >= 10 * step:
            return np.flatnonzero(groups % step == 0)
    return np.arange(0, data.n, step)


def _with_log(v: Array) -> list[Array]:
    return [v, np.log(v)] if v.min() > 0 else [v]


class _Partialling:
    """This removes the fixed effects, x and q from columns on some of the rows."""

    def __init__(self, fitted: Fitted, rows: Array) -> None:
        data = fitted.data
        factors = data.absorbed.own.factors if data.absorbed else [np.zeros(data.n)]
        self.effects = Projection(
            [np.unique(codes[rows], return_inverse=True)[1] for codes in factors]
        )
        exogenous = np.hstack([data.exogenous.values[rows], data.q.values[rows]])
        self.basis = orthonormal(self.effects(exogenous))
        self.df = len(rows) - self.effects.rank - self.basis.rank

    def unit_residuals(self, forms: list[Array]) -> Array:
        """Return the residual of each form at unit length, or zeros if it has none."""
        columns = self.effects(np.column_stack(forms))
        residuals = self.basis.residual(columns)
        lengths = np.linalg.norm(residuals, axis=0)
        is_left = lengths > 1e-8 * np.linalg.norm(columns, axis=0)
        return residuals / np.where(is_left, lengths, np.inf)


def _closeness(y: Array, z: Array, partialling: _Partialling) -> float:
    """Return the largest partial correlation between a form of y and a form of z."""
    order = np.argsort(z, kind="stable")
    # Equal values of z share the mean of the values of y at their ranks.
    _, value, counts = np.unique(z[order], return_inverse=True, return_counts=True)
    z_forms = _with_log(z)
    for sorted_y in (np.sort(y), np.sort(y)[::-1]):
        at_rank = np.empty(len(z))
        at_rank[order] = (np.bincount(value, sorted_y) / counts)[value]
        z_forms.append(at_rank)
    y_left = partialling.unit_residuals(_with_log(y))
    z_left = partialling.unit_residuals(z_forms)
    correlations = np.abs(y_left.T @ z_left)
    best = 0.0
    for i, j in np.argwhere(correlations > _BEYOND_ENDOGENOUS):
        # One outlier in both can give any correlation, but not in ranks.
        in_ranks = abs(stats.spearmanr(y_left[:, i], z_left[:, j]).statistic)
        best = max(best, min(correlations[i, j], in_ranks))
    return float(best)


def _is_closer_to_last_period(
    fitted: Fitted, z: Array, rows: Array, closeness: float
) -> bool:
    """Tell whether z is closer to last period's y, from which it may well be made."""
    if fitted.panel is None:
        return False
    rows = rows[fitted.panel.previous[rows] >= 0]
    if not len(rows):
        return False
    partialling = _Partialling(fitted, rows)
    last_y = fitted.data.y[fitted.panel.previous[rows]]
    return partialling.df > 3 and _closeness(last_y, z[rows], partialling) > closeness


def _takes_earlier_values(recipe: Recipe) -> bool:
    return recipe.history is not None and recipe.history.donor is not None


def _copies_of_y(fitted: Fitted) -> list[_CopyOfY]:
    """Return the columns of z, and others behind W, that are nearly functions of y."""
    data = fitted.data
    candidates = []
    if fitted.family.control:
        candidates += [
            (name, column, False)
            for name, column in zip(data.z.names, data.z.values.T, strict=True)
        ]
    for name, recipe in zip(data.w_names, fitted.prepared.recipes, strict=True):
        if recipe is not None and not _takes_earlier_values(recipe):
            candidates += [
                (name, column, True)
                for column, source in zip(recipe.z.T, recipe.sources, strict=True)
                if source < 0
            ]
    if not candidates:
        return []
    rows = _sample(fitted)
    partialling = _Partialling(fitted, rows)
    if partialling.df <= 3:
        return []
    copies = []
    for name, z, built_w in candidates:
        is_regressor = data.z_in_x and not built_w
        limit = _BEYOND_REGRESSOR if is_regressor else _BEYOND_ENDOGENOUS
        # The limit is raised by two standard errors, on Fisher's scale.
        limit = np.tanh(np.arctanh(limit) + 2 / np.sqrt(partialling.df - 2))
        closeness = _closeness(data.y[rows], z[rows], partialling)
        if closeness > limit and not _is_closer_to_last_period(
            fitted, z, rows, closeness
        ):
            copies.append(_CopyOfY(name, closeness, built_w))
    return copies


def _warnings(fitted: Fitted) -> list[Note]:
    name_y = fitted.data.name_y
    notes: list[Note] = []
    for copy in _copies_of_y(fitted.unscaled):
        subject = f"The variable that built {copy.name}" if copy.built_w else copy.name
        text = (
            f"{subject} is, or is nearly, a monotone function of the outcome {name_y}: "
            f"net of x and any effects, they correlate {copy.correlation:.3f}. If it "
            f"is made from {name_y}, as income is from log income, the estimates are "
            "badly biased. A control cannot repair that: it takes z to be settled "
            "before y, and this z holds y's whole error and its spillovers. Build W "
            "from an earlier period's z, with economic_weights(..., "
            "over_time='previous'), and keep the present z out of the model: pass "
            "z=None to ML_Endog_W or GM_Endog_W."
        )
        notes.append((SpecificationWarning, text))
    return notes


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
