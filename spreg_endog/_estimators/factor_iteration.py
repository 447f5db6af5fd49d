"""This module estimates unobserved common factors by Bai's (2009) iteration.

    1. Take the first k principal components of the residuals, periods by units.
    2. Fit the model with the projection Q = M_F ⊗ M_Lambda, which removes the
       factors F and their loadings Lambda.

The two steps alternate until the fit no longer changes. The estimator sees only Q, so
any estimator can be used. Between its fits, cheap least-squares steps move the
components further, which saves most of the rounds.

With observation weights, the components weight each unit by its mean weight over time.
The estimator uses every row's own weight. Q removes the directions in which the factors
can be wrong, so to first order the estimate does not depend on how they were weighted.

Dense twin: `with_factors` in tests/dense/system.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .._data.common_factors import CommonFactors, Grid, WithFactors
from .._data.data import Data, join
from .._linalg.basis import orthonormal
from .._projection.factor_projection import off_both
from .estimate import Estimate
from .z_equation import Control

Estimator = Callable[[Data], Estimate]

_MOST_FITS = 25
_MOST_STEPS = 60
# The most factors that "auto" considers.
_MOST_CHOSEN = 6
# The fixed effects and each factor need about this many periods, and as many units.
PERIODS_A_FACTOR = 5
# An eigenvalue of pure noise is seldom this many times as large as the next.
_STANDS_OUT = 1.6


@dataclass(frozen=True)
class _Components:
    """These are the first k principal components of a periods by units table.

    `over_time` (periods by k) and `over_units` (units by k) are orthonormal.
    `eigenvalues` holds all the squared singular values, the largest first.
    """

    over_time: Array
    over_units: Array
    eigenvalues: Array

    @classmethod
    def of(cls, table: Array, count: int) -> "_Components":
        """Find the first `count` components, from the smaller cross-product matrix."""
        if table.shape[0] > table.shape[1]:
            flipped = cls.of(table.T, count)
            return cls(flipped.over_units, flipped.over_time, flipped.eigenvalues)
        eigenvalues, vectors = np.linalg.eigh(table @ table.T)
        over_time = vectors[:, ::-1][:, :count]
        over_units = table.T @ over_time
        over_units /= np.linalg.norm(over_units, axis=0).clip(1e-300)
        return cls(over_time, over_units, eigenvalues[::-1])

    @property
    def unexplained(self) -> float:
        """Return the sum of squares that the components leave in the table."""
        return float(self.eigenvalues[self.over_time.shape[1] :].sum())

    def project(self, tables: Array) -> Array:
        """Apply Q to each periods by units table, and flatten it to one row."""
        projected = off_both(tables, self.over_time, self.over_units)
        return projected.reshape(*tables.shape[:-2], -1)


def _tables(data: Data, grid: Grid, v: Array) -> Array:
    """Lay out columns v, which are net of the effects, as tables of periods by units.

    Observation weights that change over time are replaced by each unit's mean weight.
    """
    if not grid.changes(data.scale):
        return v.T.take(grid.rows, axis=-1)
    roots = grid.unit_roots(data.scale)
    tables = data.scale.undo(v).T.take(grid.rows, axis=-1) * roots
    over_time = np.full((len(grid.rows), 1), len(grid.rows) ** -0.5)
    return off_both(tables, over_time, roots[:, None] / np.linalg.norm(roots))


class _LeastSquares:
    """This is a regression of y on X, Wy, z and q, which approximates the estimator.

    `columns` is an orthonormal basis D of those variables, net of the unit and period
    effects, with shape (variables, periods, units).
    """

    def __init__(self, data: Data, grid: Grid) -> None:
        columns = join([data.regressors, data.wy, data.scaled(data.z), data.excluded])
        basis = orthonormal(data.within(columns.values)).q
        self.columns = _tables(data, grid, basis)
        self.y = _tables(data, grid, data.within(data.y))

    def refined(
        self, residuals: Array, start: _Components, scores: float | Array = 0.0
    ) -> tuple[_Components, float]:
        """Move the coefficients, and the components with them, until D'Q r = `scores`.

        r is the table of residuals. Return the new components, and how far the
        coefficients moved in standard errors.
        """
        components, count = start, start.over_time.shape[1]
        change = np.zeros(len(self.columns))
        for round_ in range(min(_MOST_STEPS, thresholds().most_rounds)):
            design = components.project(self.columns)
            gram = design @ design.T
            mismatch = design @ residuals.ravel() - scores - gram @ change
            step = np.linalg.lstsq(gram, mismatch, rcond=1e-10)[0]
            # Half steps end the cycles that components of nearly equal size can cause.
            change += step if round_ < 10 else step / 2
            moved = residuals - np.tensordot(change, self.columns, 1)
            components = _Components.of(moved, count)
            variance = max(components.unexplained / moved.size, 1e-300)
            if round_ and step @ gram @ step < 1e-5 * variance:
                break
        return components, float(np.sqrt(change @ gram @ change / variance))

    def start(self, count: int) -> _Components:
        """Return starting components: the better result from two starting points.

        They are the components of y, and those of its residuals without factors.
        """
        without = self.y - np.tensordot(
            np.tensordot(self.columns, self.y, 2), self.columns, 1
        )
        ends = [
            self.refined(self.y, _Components.of(table, count))[0]
            for table in (without, self.y)
        ]
        return min(ends, key=lambda end: end.unexplained)

    def chosen_count(self) -> int:
        """Choose the number of factors by Ahn and Horenstein's (2013) eigenvalue ratio.

        The choice has the greatest ratio of one eigenvalue to the next. Their mock
        eigenvalue, the sum of all m eigenvalues over log m, lets the answer be zero.

        That rule misses a weak factor beside a strong one. One factor too few biases
        rho, and one too many costs little. So any later eigenvalue that stands out from
        the next raises the count, as far as the size of the panel allows.
        """
        size = min(self.y.shape) - 1
        most = min(_MOST_CHOSEN, (size - 1) // 3)
        if most < 1:
            return 0
        eigenvalues = self.start(most).eigenvalues[:size]
        leading = np.append(eigenvalues.sum() / np.log(size), eigenvalues[: most + 1])
        ratios = leading[:-1] / leading[1:].clip(1e-300)
        affordable = ratios[: min(self.y.shape) // PERIODS_A_FACTOR]
        return int(max([np.argmax(ratios), *np.flatnonzero(affordable > _STANDS_OUT)]))


def _in_z(data: Data, fit: Estimate) -> Array:
    """Return the n by h part of z's residuals that the effects and factors removed."""
    if fit.copula is not None:
        return fit.copula.effects
    assert fit.stage is not None
    exogenous = join([data.included, data.excluded]).take(fit.stage.equation.basis.kept)
    z = data.scale(data.z.values)
    return z - exogenous.values @ fit.stage.table.betas - fit.stage.table.u


def _residuals(data: Data, fit: Estimate) -> Array:
    """Return xi with the factors still in it, but net of the effects of `data`."""
    residuals = data.filter(fit.lam, fit.u)
    if fit.control is None or not len(fit.delta):
        return residuals
    n_z, control = data.z.k, fit.control
    linear = np.append(fit.delta[:n_z], fit.delta[control.degree * n_z :])
    of_factors = Control(1, control.m).terms(_in_z(data, fit)) @ linear
    return residuals - data.within(fit.control_terms() @ fit.delta + of_factors)


def _projected(data: Data, components: _Components, like: CommonFactors) -> Data:
    """Return the data with these factors added to their fixed effects."""
    assert data.absorbed is not None
    count = components.over_time.shape[1]
    periods = len(components.over_time)
    sizes = components.eigenvalues[:count]
    loadings = components.over_units * np.sqrt(sizes / periods)
    # The largest loading of each factor is positive.
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(count)])
    common = replace(
        like,
        over_time=components.over_time * signs * np.sqrt(periods),
        over_units=loadings * signs,
        shares=sizes / components.eigenvalues.sum(),
    )
    m = data.m if data.error_lag or data.z_lag else None
    return replace(data, absorbed=WithFactors(data.absorbed, common, m))


def _settled(
    data: Data, estimator: Estimator, steps: _LeastSquares, like: CommonFactors
) -> Data:
    """Alternate the estimator and the components, and return the data with the last."""
    tolerance = 0.01 if thresholds().is_small(data.n) else 0.1
    components = steps.start(like.count)
    for _ in range(_MOST_FITS if like.count else 0):
        fit = estimator(_projected(data, components, like))
        residuals = _tables(data, like.grid, _residuals(data, fit))
        scores = components.project(steps.columns) @ residuals.ravel()
        components, moved = steps.refined(residuals, components, scores)
        # A fit that has no root has no fixed point either, and the last one says so.
        if moved < tolerance or not fit.converged:
            break
    else:
        like = replace(like, converged=not like.count)
    return _projected(data, components, like)


def with_factors(
    data: Data, estimator: Estimator, grid: Grid, count: int | None
) -> Data:
    """Return the data with the factors at which the estimator's fit no longer changes.

    `data` must have unit and period effects and no others. If `count` is None, the
    number of factors is chosen from the data.
    """
    steps = _LeastSquares(data, grid)
    k = steps.chosen_count() if count is None else count
    data = replace(data, covariance=data.covariance.with_common_factors(k))
    periods, units = grid.rows.shape
    zeros = np.zeros((periods, k)), np.zeros((units, k)), np.zeros(k)
    like = CommonFactors(grid, *zeros, chosen=count is None)
    return _settled(data, estimator, steps, like)


def with_factors_again(data: Data, estimator: Estimator) -> Data:
    """Estimate the same number of factors anew, for a new sample on the same rows."""
    if not isinstance(data.absorbed, WithFactors):
        return data
    like = replace(data.absorbed.common, converged=True)
    data = replace(data, absorbed=data.absorbed.effects)
    return _settled(data, estimator, _LeastSquares(data, like.grid), like)


def fit_given_factors(estimator: Estimator, data: Data) -> Estimate:
    """Return the fit, with the loadings of its structural error on the factors."""
    fit = estimator(data)
    common = data.common
    assert common is not None
    table = data.scale.undo(fit.u - data.net_of_effects(fit.u))[common.grid.rows]
    table = table - table.mean(axis=1, keepdims=True)
    loadings = table.T @ common.over_time / len(table)
    # The projection was estimated, so the likelihoods of two fits cannot be compared.
    ml = None if fit.ml is None else replace(fit.ml, logll=None)
    return replace(
        fit,
        common=replace(common, over_units=loadings),
        ml=ml,
        converged=fit.converged and common.converged,
    )
