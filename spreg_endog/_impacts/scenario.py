"""The change in y when x, z or W changes and each unit keeps its structural error.

Write S = I - Phi, and mark the scenario's values with a star. From S y = X beta + u and
S* y* = X* beta + u, the change d = y* - y solves

    A d = (X* - X) beta + (Phi* - Phi) y

where X* has its time lags from the observed y, and A is S* less the terms that carry d
into the next period. u has cancelled, so it is in effect recomputed at any parameters.
The slope of d in beta_k is A^-1 (X*_k - X_k), now with the time lags from y*, and its
slope in theta_p is A^-1 (D*_p y* - D_p y), where D_p is the slope of Phi.
Dense twin: `change` in tests/dense/scenario.py.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.process import solver_in
from .._estimators.spillover import Spillover
from .._fit.fitted import Fitted
from .._inputs.panel.timeline import Timeline
from .._inputs.prepare import Prepared
from .._inputs.weights.read_weights import read_beside
from .._linalg.operator import Operator
from ..exceptions import SpecificationWarning
from . import interpretation as readings
from .interpretation import Interpretation
from .new_data.behind_w import only_behind_w, passed_as_z, passed_by_name
from .new_data.edits import Edited, Edits
from .new_data.new_rows import new_matrices
from .new_data.new_weights import rebuilt_matrices
from .scenario_table import Change, Scenario


class _Response:
    """How y moves from the fitted process to a new one, under any reading."""

    def __init__(self, fitted: Spillover, new: Spillover) -> None:
        self.fitted = fitted
        self.new = new
        data = fitted.data
        # X* - X, and then z* - z.
        self.moves = np.hstack(
            [
                new.data.regressors.values - data.regressors.values,
                new.data.z.values - data.z.values,
            ]
        )
        if data.past is None:
            self.solvers = [new.solver()]
        else:
            self.solvers = [solver_in(new, rows) for rows in data.past.periods]

    def _lags(self, d: Array) -> list[Array]:
        """d and each W* d: what the next period's time lags are made of."""
        return [d, *(w.lag(d) for w in self.new.data.ws)]

    def _solve(self, b: Array, slopes: Array) -> Array:
        """A^-1 b, one period after another."""
        data = self.new.data
        if data.past is None:
            return self.solvers[0].solve(b)
        on_lags = slopes[data.time_places]
        d = np.zeros(b.shape)
        # The last row stays zero, for the rows that have no previous one.
        carried = np.zeros((data.n + 1, b.shape[1]))
        periods = zip(data.past.periods, data.periods, self.solvers, strict=True)
        for rows, weights, solver in periods:
            now = solver.solve(b[rows] + carried[data.past.previous[rows]])
            d[rows] = now
            carried[rows] = on_lags[0] * now
            for slope, w in zip(on_lags[1:], weights.matrices, strict=False):
                carried[rows] += slope * w.lag(now)
        return d

    def _change(self, slopes: Array) -> Array:
        """d, as a column."""
        push = self.moves @ slopes + (self.new.lag_of_y - self.fitted.lag_of_y)
        return self._solve(push[:, None], slopes)

    def __call__(self, reading: Interpretation) -> Change:
        data = self.new.data
        d = self._change(reading.slopes)

        in_slopes = self.moves
        if data.past is not None:
            lags = data.past.shift(np.hstack(self._lags(d)))
            in_slopes = in_slopes.copy()
            in_slopes[:, data.time_places][:, : lags.shape[1]] += lags
        in_theta = self.new.slopes_of_y - self.fitted.slopes_of_y
        for p, lag in enumerate(self.new.slopes(d)):
            in_theta[:, p] += lag[:, 0]
        pushes = np.hstack([in_slopes, in_theta])
        # A parameter that the reading fixes at zero needs no solve.
        places = np.flatnonzero(pushes.any(axis=0) & (reading.vm.diagonal() != 0))
        slopes = self._solve(pushes[:, places], reading.slopes)
        straight = Change(d[:, 0], slopes, places, np.zeros((data.n, 3)))
        return replace(straight, bend=self._bend(reading, straight))

    def _bend(self, reading: Interpretation, change: Change) -> Array:
        """d along a path on which the mean psi moves, in standard errors.

        The other parameters follow as they do from sample to sample. The columns are
        d's slope, and its curvature on the way down and on the way up.
        """
        count = len(reading.slopes)
        of_mean_psi = self.fitted.jacobian.mean(axis=0)
        covariances = reading.vm[:, count:] @ of_mean_psi
        variance = covariances[count:] @ of_mean_psi
        if not (variance > 0 and np.isfinite(covariances).all()):
            return change.bend
        direction = covariances / np.sqrt(variance)
        slope = change.slopes @ direction[change.places]

        def curvature(t: float) -> Array:
            """Of the parabola that meets d at t, or nearer if t is not stable."""
            theta = self.fitted.theta + t * direction[count:]
            new = self.new.moved(theta)
            if new.spectral_radius >= 1:
                return curvature(t / 2)
            there = _Response(self.fitted.moved(theta), new)
            d = there._change(reading.slopes + t * direction[:count])[:, 0]
            return np.asarray(2 * (d - change.values - t * slope) / t**2)

        return np.column_stack([slope, curvature(-2.0), curvature(2.0)])


def _with_values(prepared: Prepared, x: Edited, z: Edited) -> Data:
    """The fit's data with the new x and z. y stays as observed."""
    data = prepared.data
    past = data.past
    if past is not None and data.z_with_past:
        # The second period takes its lag of z from the first.
        given = prepared.given.ids
        earlier = np.full((len(given), data.z.k), np.nan)
        earlier[np.delete(np.arange(len(given)), prepared.rows)] = z.earlier
        lags = earlier[Timeline.of(given).before]
        is_new = ~np.isnan(lags) & ~past.lacks_lags[:, None]
        initial = past.initial.copy()
        initial[:, -data.z.k :][is_new] = lags[is_new]
        past = replace(past, initial=initial)
    # A column of x that is now constant keeps its lag.
    return replace(data, x=x.columns, z=z.columns, past=past, slx_vars=data.lagged)


def _passed_matrices(prepared: Prepared, w: Any) -> list[Operator]:
    data = prepared.data
    operators = []
    for each, fitted in zip(new_matrices(prepared, w), data.ws, strict=True):
        matrix, doubts = read_beside(each.weights, prepared.units, each.role)
        warn(doubts)
        if data.past is not None:
            within = sum(matrix[rows][:, rows].nnz for rows in data.past.periods)
            if within < matrix.nnz:
                raise ValueError(f"{each.role} links rows of different periods.")
        is_as_fitted = (matrix != fitted.sparse).nnz == 0
        operators.append(fitted if is_as_fitted else Operator(matrix, like=fitted))
    return operators


def _require_stable(fitted: Fitted, new: Spillover) -> None:
    if not fitted.is_stable:
        raise ValueError(
            "The estimate lies outside the stable range, where scenarios are undefined."
        )
    if new.spectral_radius < 1:
        return
    cause = "The new weights are too large. Are they normalised like those of the fit?"
    if fitted.estimate.spillover(fitted.data, new.z).spectral_radius >= 1:
        cause = (
            f"The new z takes psi as far as {np.abs(new.psi).max():.3g}. Try a smaller "
            "change."
        )
    raise ValueError(
        f"The scenario is not stable: {fitted.lag_coefficient} times W reaches "
        f"{new.spectral_radius:.3g}, and must stay below 1. {cause}"
    )


def _description(
    fitted: Fitted, variables: Edited, new: Spillover, was_w_passed: bool
) -> list[str]:
    """What has changed, a line each."""
    data = fitted.data
    lines = []
    for name, step in zip(
        variables.old.names, (variables.new - variables.old.values).T, strict=True
    ):
        if step.any():
            lines.append(
                f"{name} changes in {np.count_nonzero(step)} of {data.n} rows, by "
                f"{step[step != 0].mean():.4g} on average."
            )
    for name, old, w in zip(data.w_names, data.ws, new.data.ws, strict=True):
        made = "new" if was_w_passed else "rebuilt"
        lines.append(f"{name} is {'as fitted' if w is old else made}.")
    if fitted.estimate.psi_varies and (new.z != data.z.values).any():
        lines.append("psi follows the new z, which counts as a change through W.")
    if data.past is not None:
        lines.append("The change carries forward, from an unchanged first period.")
    if data.z_with_past:
        lines.append("z follows the path given, and does not respond to x or y.")
    return lines


def _assumption(fitted: Fitted) -> str:
    """What a model that has one reading takes for granted."""
    if not readings.excludes_direct_effect(fitted.data, fitted.estimate):
        return ""
    means = "The copula" if isinstance(fitted.estimate, CopulaEstimate) else "q"
    return f"This model gives z no direct effect. {means} can find one: see z_in_x."


def _read(
    fitted: Fitted, arguments: Mapping[str, Any], ids: Any, *, rebuilds: bool
) -> tuple[Edits, list[Edited]]:
    """New values of the model's variables, and of those that only W uses."""
    prepared = fitted.prepared
    behind_w = only_behind_w(prepared, fitted.design)
    if not rebuilds:
        return Edits(prepared, fitted.design, arguments, ids, behind_w.names), []
    z = arguments["z"]
    if z is not None and behind_w.k and not fitted.data.z.k:
        edits = Edits(prepared, fitted.design, {**arguments, "z": None}, ids)
        return edits, passed_as_z(prepared, behind_w, z, ids)
    edits = Edits(prepared, fitted.design, arguments, ids, behind_w.names)
    return edits, passed_by_name(edits, behind_w)


def scenario(
    fitted: Fitted, arguments: Mapping[str, Any], w: Any, ids: Any
) -> Scenario:
    """`arguments` maps data, x and z to their new values, or to None."""
    if w is None and all(value is None for value in arguments.values()):
        raise ValueError("A scenario needs something new: data, x, z or w.")
    prepared = fitted.prepared
    data = fitted.data
    fit = fitted.estimate
    edits, behind_w = _read(fitted, arguments, ids, rebuilds=w is None)
    x = edits.of_role("x")
    z = edits.of_role(prepared.z_role)
    if w is None:
        variables = Edited.joined([z, x, *edits.behind_formula(), *behind_w])
        matrices = rebuilt_matrices(prepared, variables, fitted.method.w_from_z)
    else:
        matrices = _passed_matrices(prepared, w)

    with_old_w = _with_values(prepared, x, z)
    with_new_w = replace(with_old_w, w=matrices[0], further_w=tuple(matrices[1:]))
    before = fit.spillover(data)
    after = fit.spillover(with_new_w)
    _require_stable(fitted, after)
    whole = _Response(before, after)
    held = whole
    if tuple(matrices) != data.ws or not np.array_equal(after.psi, before.psi):
        held = _Response(before, fit.spillover(with_old_w, data.z.values))
    elif not whole.moves.any():
        text = "The scenario changes nothing: what y's equation uses is as fitted."
        warn([(SpecificationWarning, text)])

    described = Edited.joined([z, x, *behind_w])
    description = _description(fitted, described, after, w is not None)

    def under(
        reading: Interpretation, note: str, other: Scenario | None = None
    ) -> Scenario:
        change = whole(reading)
        fixed_w = change if held is whole else held(reading)
        return Scenario(prepared, reading, change, fixed_w, description, note, other)

    as_fitted = readings.as_fitted(data, fit)
    if not readings.has_two_readings(data, fit):
        return under(as_fitted, _assumption(fitted))
    names = ", ".join(data.z.names)
    direct = under(
        readings.as_direct(data, fit),
        f"If the control's coefficient is a direct effect of {names}:",
    )
    note = f"If the control's coefficient is only the error's correlation with {names}:"
    return under(as_fitted, note, direct)
