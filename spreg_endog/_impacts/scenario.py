"""This module computes the change in y when x, z or W changes and the errors do not.

Write S = I - Phi, and mark the scenario's values with a star. Each unit keeps its
structural error u. From S y = X beta + u and S* y* = X* beta + u, the change d = y* - y
solves

    A d = (X* - X) beta + (Phi* - Phi) y

Here X* takes its time lags from the observed y, and A is S* less the terms that carry d
into the next period. u has cancelled, so it is in effect recomputed at any parameters.
The derivative of d in beta_k is A^-1 (X*_k - X_k), now with the time lags from y*. Its
derivative in theta_p is A^-1 (D*_p y* - D_p y), where D_p is the derivative of Phi. The
function `change` in tests/dense/scenario.py does the same with dense matrices.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.process import solver_in
from .._estimators.spillover import Spillover
from .._fit.fitted import Fitted
from .._linalg.operator import Operator
from ..exceptions import SpecificationWarning
from .interpretation import (
    Interpretation,
    as_direct,
    as_fitted,
    excludes_direct_effect,
    has_two_interpretations,
)
from .new_data.arguments import (
    ONLY_IN_W,
    fitted_values,
    read_argument,
    roles_of,
    without_dropped_rows,
)
from .new_data.new_groups import require_fitted_groups
from .new_data.new_values import ChangedColumns, NewValues
from .new_data.new_weights import WeightSources, passed_matrices, variables_only_in_w
from .new_data.rebuilding import check_lag_columns, with_matrices, with_variables
from .new_data.row_places import places_of_some
from .scenario_table import ChangeInY, Scenario
from .shared import require_stable, require_stable_for_new_data, warn_of_fault


class _ScenarioSolver:
    """This class solves for the change in y from the fitted process to a new one."""

    def __init__(self, fitted: Spillover, new: Spillover) -> None:
        self.fitted = fitted
        self.new = new
        data = fitted.data
        # These columns are X* - X, followed by z* - z.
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
        """Return d and each W* d, from which the next period's time lags are made."""
        return [d, *(w.lag(d) for w in self.new.data.ws)]

    def _solve(self, b: Array, slopes: Array) -> Array:
        """Return A^-1 b for the columns b, solving one period after another."""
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
        """Return d as a column of shape (n, 1), at these coefficients."""
        shock = self.moves @ slopes + (self.new.lag_of_y - self.fitted.lag_of_y)
        return self._solve(shock[:, None], slopes)

    def __call__(self, interpretation: Interpretation) -> ChangeInY:
        """Return d and its derivatives, under this interpretation."""
        data = self.new.data
        d = self._change(interpretation.slopes)

        in_slopes = self.moves
        if data.past is not None:
            lags = data.past.shift(np.hstack(self._lags(d)))
            in_slopes = in_slopes.copy()
            in_slopes[:, data.time_places][:, : lags.shape[1]] += lags
        in_theta = self.new.slopes_of_y - self.fitted.slopes_of_y
        for p, lag in enumerate(self.new.slopes(d)):
            in_theta[:, p] += lag[:, 0]
        shocks = np.hstack([in_slopes, in_theta])
        # A parameter that the interpretation fixes at zero needs no solve.
        places = np.flatnonzero(
            shocks.any(axis=0) & (interpretation.vm.diagonal() != 0)
        )
        slopes = self._solve(shocks[:, places], interpretation.slopes)
        linear = ChangeInY(d[:, 0], slopes, places, np.zeros((data.n, 3)))
        return replace(linear, along_psi=self._curvature_in_psi(interpretation, linear))

    def _curvature_in_psi(
        self, interpretation: Interpretation, change: ChangeInY
    ) -> Array:
        """Return how d moves as the mean psi moves, per standard error of that mean.

        The other parameters follow psi as they would from sample to sample. The three
        columns are d's slope, its curvature as psi falls, and its curvature as psi
        rises.
        """
        count = len(interpretation.slopes)
        of_mean_psi = self.fitted.jacobian.mean(axis=0)
        covariances = interpretation.vm[:, count:] @ of_mean_psi
        variance = covariances[count:] @ of_mean_psi
        if not (variance > 0 and np.isfinite(covariances).all()):
            return change.along_psi
        direction = covariances / np.sqrt(variance)
        slope = change.slopes @ direction[change.places]

        def curvature(t: float) -> Array:
            """Return the curvature of the parabola that meets d at t standard errors.

            If the process is not stable there, a nearer point is taken.
            """
            theta = self.fitted.theta + t * direction[count:]
            new = self.new.moved(theta)
            if new.spectral_radius >= 1:
                return curvature(t / 2)
            there = _ScenarioSolver(self.fitted.moved(theta), new)
            d = there._change(interpretation.slopes + t * direction[:count])[:, 0]
            return np.asarray(2 * (d - change.values - t * slope) / t**2)

        return np.column_stack([slope, curvature(-2.0), curvature(2.0)])


def _description(
    fitted: Fitted, variables: ChangedColumns, new: Spillover, was_w_passed: bool
) -> list[str]:
    """Return the lines that tell the user what the scenario changes."""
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
    if not data.in_use.all():
        count = np.count_nonzero(~data.in_use)
        lines.append(f"Means leave out the {count} rows that lack their time lags.")
    if data.n_time_lagged_z:
        lines.append("z follows the path given, and does not respond to x or y.")
    if fitted.fault:
        lines.append(
            f"Do not rely on these numbers. The fit has a fault: {fitted.fault}."
        )
    return lines


def _assumption(fitted: Fitted) -> str:
    """Return what a model with only one interpretation assumes about z's effect."""
    if not excludes_direct_effect(fitted.data, fitted.estimate):
        return ""
    means = "The copula" if fitted.family.control == "copula" else "q"
    return f"This model gives z no direct effect. {means} can find one: see z_in_x."


def _read(
    fitted: Fitted, values: Mapping[str, Any], ids: Any, *, rebuilds: bool
) -> NewValues:
    """Read the arguments data, x and z, each of which may hold any of the fit's rows.

    If W is to be rebuilt and the model has no z, z holds the variables that built W.
    """
    prepared = fitted.prepared
    roles = roles_of(fitted)
    z_builds_w = rebuilds and roles[ONLY_IN_W].columns.k and not fitted.data.z.k
    names = {
        "data": "data",
        "x": "x",
        "z": ONLY_IN_W if z_builds_w else prepared.z_role,
    }
    arguments, places = {}, {}
    for keyword, value in values.items():
        name = names[keyword]
        if value is None:
            continue
        if name == "data" and fitted.design is None:
            raise ValueError(
                "data is for a model from a formula. Pass the new values as x= or z=."
            )
        if name != "data" and not roles[name].columns.k:
            raise ValueError(
                f"This model has no {name}. Change its own variables, or pass new "
                "weights as w=."
            )
        each = read_argument(fitted, roles, name, keyword, value, partial=True)
        each = without_dropped_rows(fitted, each) if ids is None else each
        known = fitted_values(prepared, roles, each.table.columns)
        arguments[name] = each
        places[name] = places_of_some(
            prepared, each.table, each.index, keyword, ids, known
        )
    new = NewValues(fitted, roles, arguments, places, partial=True)
    for name in (*roles["x"].variables, *roles[prepared.z_role].variables):
        if new.is_passed_twice(name):
            raise ValueError(f"{name} was passed twice, with different values.")
    require_fitted_groups(new)
    return new


def _require_within_periods(data: Data, matrices: list[Operator]) -> None:
    """Refuse weights that link different periods, which are solved one at a time."""
    for name, w in zip(data.w_names, matrices, strict=True):
        if data.past is not None and w not in data.ws:
            within = sum(w.sparse[rows][:, rows].nnz for rows in data.past.periods)
            if within < w.sparse.nnz:
                raise ValueError(f"The new {name} links rows of different periods.")


def scenario(
    fitted: Fitted, arguments: Mapping[str, Any], w: Any, ids: Any
) -> Scenario:
    """Compute a scenario. `arguments` maps data, x and z to new values, or to None."""
    if w is None and all(value is None for value in arguments.values()):
        raise ValueError("A scenario needs something new: data, x, z or w.")
    prepared = fitted.prepared
    data = fitted.data
    fit = fitted.estimate
    require_stable(data, fit, "scenarios")
    if fitted.design is not None and fitted.design.lags_of_outcome:
        raise ValueError(
            "A change in y would carry into the next period through "
            f"{list(fitted.design.lags_of_outcome)}, which a scenario cannot follow. "
            "Fit with time_lag=True in place of that lag()."
        )
    new = _read(fitted, arguments, ids, rebuilds=w is None)
    x, z = new.x_and_z(["x", prepared.z_role])
    only_in_w = variables_only_in_w(new) if w is None else []
    if w is None:
        matrices = WeightSources(new, x, z, only_in_w).rebuilt_matrices()
    else:
        matrices = passed_matrices(prepared, w, prepared.units)
        _require_within_periods(data, matrices)

    with_old_w = with_variables(prepared, x, z)
    with_new_w = with_matrices(with_old_w, matrices)
    check_lag_columns(new, with_new_w)
    before = fit.spillover(data)
    after = fit.spillover(with_new_w)
    require_stable_for_new_data(fitted, after, "scenario")
    whole = _ScenarioSolver(before, after)
    held = whole
    if tuple(matrices) != data.ws or not np.array_equal(after.psi, before.psi):
        held = _ScenarioSolver(before, fit.spillover(with_old_w, data.z.values))
    elif not whole.moves.any():
        text = "The scenario changes nothing: what y's equation uses is as fitted."
        warn([(SpecificationWarning, text)])

    warn_of_fault(fitted, "this scenario")
    fault = fitted.fault
    described = ChangedColumns.joined([z, x, *only_in_w])
    description = _description(fitted, described, after, w is not None)

    def under(
        interpretation: Interpretation, note: str, other: Scenario | None = None
    ) -> Scenario:
        """Return the scenario under one interpretation of the control term."""
        change = whole(interpretation)
        fixed_w = change if held is whole else held(interpretation)
        return Scenario(
            prepared, fault, interpretation, change, fixed_w, description, note, other
        )

    if not has_two_interpretations(data, fit):
        return under(as_fitted(data, fit), _assumption(fitted))
    names = ", ".join(data.z.names)
    direct = under(
        as_direct(data, fit),
        f"If the control's coefficient is a direct effect of {names}:",
    )
    note = f"If the control's coefficient is only the error's correlation with {names}:"
    return under(as_fitted(data, fit), note, direct)
