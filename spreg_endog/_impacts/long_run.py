"""This module gives the effect of a lasting change, in each period and in the long run.

W and psi are held as fitted. With time_lag="system", x also moves z, and lagged z then
moves y. If z is itself a regressor, a change in z means a lasting shock to z's
equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._base.coefficients import critical_value
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.process import Dynamics, persistence
from .._estimators.psi import ConstantPsi, Psi
from .._linalg.solve import Solver
from .shared import (
    KINDS,
    central_differences,
    coefficient_places,
    delta_method,
    require_stable,
)

# These bound the rows times the columns of the vectors behind a path's direct impacts.
_PATH_ENTRIES = 100_000
# The derivatives solve the path twice for every parameter. They are exact up to the
# first size. Beyond it they use stochastic trace estimation, within the second.
_EXACT_SLOPE_ENTRIES = 30_000
_SLOPE_ENTRIES = 4_000


class _DynamicParameters:
    """This class stacks the parameters of the process over time in one vector.

    `values` holds `betas` and, in a system, the coefficients Gamma of each z's
    equation. `vm` is their joint covariance.
    """

    def __init__(self, data: Data, fit: Estimate) -> None:
        if data.n_time_lagged_z and data.z_in_x and data.regimes is not None:
            raise ValueError(
                "z's slope differs by regime, so each regime passes a change through z "
                "at its own rate, and there is no one long run."
            )
        self.data = data
        self.fit = fit
        self.values = fit.betas
        self.vm = fit.vm
        self.has_gamma = bool(data.n_time_lagged_z) and fit.stage is not None
        if fit.stage is not None and self.has_gamma:
            assert fit.stage.joint_vm is not None
            self.values = np.append(fit.betas, fit.stage.table.betas.T)
            self.vm = fit.stage.joint_vm

    def dynamics(self, values: Array) -> tuple[Dynamics, Array]:
        """Return the process at these values, and each regressor's effect on each z.

        The second array has a row for each regressor and a column for each lagged z.
        """
        data, n_z = self.data, self.data.n_time_lagged_z
        beta = values[self.fit.blocks.regressors]
        on_z_equation = np.zeros((len(beta), n_z))
        gamma = None
        if self.has_gamma:
            gamma = values[len(self.fit.betas) :].reshape(n_z, -1).T
            places = data.effects()[1][:, : data.intercept.k + data.x.k, 0].ravel()
            on_z_equation[places] = gamma[: len(places)]
        if n_z and data.z_in_x:
            on_z_equation[data.effects()[1][0, -n_z:, 0]] = np.eye(n_z)
        return Dynamics.of(data, beta, gamma), on_z_equation

    def held_beta(self, values: Array) -> Array:
        """Return each regressor's effect on y while z is held.

        In a system the entry of z itself is zero, since z acts through its own
        equation.
        """
        beta = values[self.fit.blocks.regressors].copy()
        if self.data.n_time_lagged_z and self.data.z_in_x:
            beta[self.data.effects()[1][0, -self.data.z.k :, 0]] = 0.0
        return beta

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Return the Jacobian of a function of `values`, by central differences."""
        scale = np.sqrt(np.abs(np.nan_to_num(self.vm.diagonal())))
        steps = 1e-4 * np.minimum(scale, np.abs(self.values) + 1).clip(1e-100)
        return central_differences(lambda step: function(self.values + step), steps)


@dataclass(frozen=True)
class _LongRunPsi:
    """This is the long-run psi, (psi + theta) / (1 - gamma), written as a psi + b.

    Its parameters are those of `model`, followed by a and b.
    """

    model: Psi

    def values(self, theta: Array, z: Array) -> float | Array:
        """Return each unit's long-run psi."""
        return theta[-2] * self.model.values(theta[:-2], z) + theta[-1]

    def jacobian(self, theta: Array, z: Array) -> Array:
        """Return its derivatives in the parameters, with a row for each unit."""
        of_psi = theta[-2] * self.model.jacobian(theta[:-2], z)
        psi = self.model.values(theta[:-2], z)
        return np.column_stack([of_psi, psi, np.ones(len(z))])

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        """Refuse to give second derivatives, which only a likelihood needs."""
        raise TypeError("The long run has no likelihood.")


def _persistence_with(data: Data, fit: Estimate, lags: Array) -> float:
    """Return the share of a shock that survives a period, with a formula's lags of y.

    For an eigenvalue w of W, it is the largest root in size of

        (1 - rho w) r^K - sum over k of (gamma_k + theta_k w) r^(K - k).

    That is computed at both ends of W's spectrum. `lags` is as in `long_run`.
    """
    periods, orders, places = lags
    slopes = np.zeros((periods.max(), 1 + len(data.ws)))
    slopes[0, : data.time_lags.k] = fit.beta[data.time_places]
    np.add.at(slopes, (periods - 1, orders), fit.beta[places])
    psi, roots = fit.spillover(data).psi, []
    for end in ("LR", "SR"):
        w = np.array([each.spectrum.end(end) for each in data.ws])
        spatial = fit.theta @ w if data.further_w else np.max(psi * w)
        roots.append(np.roots([1 - spatial, *(-slopes @ np.append(1, w))]))
    return float(np.abs(roots).max())


def long_run(data: Data, fit: Estimate, lags: Array) -> Estimate:
    """Return the static model at which the process settles.

    Its coefficients are beta / (1 - gamma) and (rho + theta) / (1 - gamma). In a system
    z settles at (I - a)^-1 (b y + c Wy + x Gamma), which adds m b to gamma, m c to
    theta and m Gamma to beta, where m = (phi + beta_z)(I - a)^-1.

    A formula's lags of y add to gamma, and their spatial lags to theta. `lags` has a
    column for each, which holds its number of periods, its spatial order (0 or 1) and
    its place among the regressors.
    """
    parameters = _DynamicParameters(data, fit)
    share = 0.0 if data.past is None else persistence(data, fit)
    if not (_persistence_with(data, fit, lags) if lags.size else share) < 1:
        raise ValueError("The process is not stable over time, so it has no long run.")
    blocks, first_z = fit.blocks, 1 + len(data.ws)

    def settled(values: Array) -> Array:
        """Return the long-run beta, followed by the long-run spatial parameters."""
        dynamics, on_z_equation = parameters.dynamics(values)
        of_y, of_z = np.split(dynamics.z_on_lags, [first_z])
        on_z = dynamics.on_lags[first_z:] + dynamics.on_z[0]
        m = np.linalg.solve(np.eye(len(of_z)) - of_z, on_z)
        on_lags = np.zeros(first_z)
        on_lags[: len(of_y)] = dynamics.on_lags[:first_z] + of_y @ m
        gamma, *theta = on_lags + np.bincount(lags[1], values[lags[2]], first_z)
        beta = (parameters.held_beta(values) + on_z_equation @ m) / (1 - gamma)
        if fit.psi_varies:
            spatial = np.append(values[blocks.psi], np.append(1, theta) / (1 - gamma))
        else:
            # Without rho, last period's Wy still gives the long run a spatial lag.
            rho = values[blocks.psi] if len(fit.theta) else 0.0
            spatial = (rho + np.array(theta)) / (1 - gamma)
        return np.concatenate([beta, spatial])

    jacobian = parameters.slopes(settled)
    names, model = blocks.names[blocks.psi], fit.psi_model
    if not names:
        names, model = data.wy.names, ConstantPsi()
    if fit.psi_varies and model is not None:
        names, model = (*names, "scale", "shift"), _LongRunPsi(model)
    return replace(
        fit,
        blocks=type(blocks)(blocks.names[blocks.regressors], psi=names),
        betas=settled(parameters.values),
        vm=jacobian @ parameters.vm @ jacobian.T,
        psi_model=model,
        ml=None,
        df=fit.df_of(jacobian[:, : len(fit.betas)]),
    )


def _path_probes(data: Data, exact_entries: int, entries: int, least: int) -> Array:
    """Return columns V for which tr A = tr(V'AV), for any A that stays within periods.

    One column for each unit makes that exact. If they would have more than
    `exact_entries`, V holds probes instead: the vectors of random signs of stochastic
    trace estimation, for which it holds on average. There are as many as fit in
    `entries`, and at least `least`.
    """
    assert data.past is not None
    width = max(map(len, data.past.periods))
    count = max(entries // data.n, least)
    if width > max(count, exact_entries // data.n):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (data.n, count))
        return np.asarray(signs / np.sqrt(count))
    v = np.zeros((data.n, width))
    for rows in data.past.periods:
        v[rows, np.arange(len(rows))] = 1.0
    return v


class _ShockResponses:
    """This class follows y's response to each kind of lasting shock, period by period.

    A regressor's effect is linear in these responses. There is one shock to y's
    equation for x itself, for each spatial lag of x and for each product of x with a z.
    In a system there is also one shock to each z's equation.
    """

    def __init__(self, data: Data, periods: int, probes: Array) -> None:
        self.data = data
        self.periods = periods
        self.v = np.column_stack([probes, np.ones(data.n)])
        lags = [self.v]
        for _ in range(data.slx_lags):
            lags.append(data.w.lag(lags[-1]))
        for centred in data.z_terms.centred_z(data.z.values).T:
            lags.append(centred[:, None] * self.v)
        n_z = data.n_time_lagged_z
        self.count = len(lags) + n_z
        self.of_y = np.hstack([*lags, np.zeros((data.n, n_z * self.v.shape[1]))])
        self.of_z = np.array(
            [np.kron(each, self.v) for each in np.eye(self.count)[len(lags) :]]
        ).reshape(n_z, *self.of_y.shape)

    def __call__(self, dynamics: Dynamics, solver: Solver) -> Array:
        """Return the responses' mean diagonals (direct) and mean row sums (total).

        The array has the shape (shocks, periods + 1, 2).
        """
        data = self.data
        state = np.zeros((len(dynamics.on_lags), *self.of_y.shape))
        means = []
        for _ in range(self.periods + 1):
            z = np.tensordot(dynamics.z_on_lags.T, state, 1) + self.of_z
            shock = np.tensordot(dynamics.on_lags, state, 1) + self.of_y
            y = solver.solve(shock + np.tensordot(dynamics.on_z[0], z, 1))
            state = np.array([y, *(w.lag(y) for w in data.ws), *z])
            sums = np.einsum("isk,ik->sk", y.reshape(data.n, self.count, -1), self.v)
            means.append([sums[:, :-1].sum(axis=1), sums[:, -1]])
        return np.transpose(means, (2, 0, 1)) / data.n


def impact_path(
    data: Data, fit: Estimate, periods: int = 20, level: float = 0.95
) -> pd.DataFrame:
    """Return each period's average impacts of a change that starts in period 0."""
    if data.past is None:
        raise ValueError("Only a model with time_lag has a path.")
    parameters = _DynamicParameters(data, fit)
    require_stable(data, fit)
    spillover = fit.spillover(data)
    variables = coefficient_places(data)
    paths = _ShockResponses(
        data, periods, _path_probes(data, _EXACT_SLOPE_ENTRIES, _SLOPE_ENTRIES, 1)
    )
    places = np.reshape(
        list(variables.values()), (-1, paths.count - data.n_time_lagged_z)
    )
    places = places.astype(int)
    solver = spillover.solver()
    fitted = parameters.dynamics(parameters.values)[0]
    at_fit = paths(fitted, solver)

    def shocks_at(values: Array) -> Array:
        """Return the responses at other parameters, reusing the fit's where it can."""
        dynamics, theta = parameters.dynamics(values)[0], values[fit.blocks.psi]
        if not np.array_equal(theta, fit.theta):
            return paths(dynamics, spillover.moved(theta).solver())
        same = all(map(np.array_equal, vars(dynamics).values(), vars(fitted).values()))
        return at_fit if same else paths(dynamics, solver)

    def impacts(values: Array, shocks: Array) -> Array:
        """Return the three kinds of impact, each by variable and period."""
        on_y = np.where(places >= 0, parameters.held_beta(values)[places], 0.0)
        weights = np.hstack([on_y, parameters.dynamics(values)[1][places[:, 0]]])
        direct, total = np.tensordot(weights, shocks, 1).reshape(-1, 2).T
        return np.array([direct, total - direct, total])

    accurate = _ShockResponses(
        data, periods, _path_probes(data, _PATH_ENTRIES, _PATH_ENTRIES, 8)
    )
    estimates = impacts(parameters.values, accurate(fitted, solver))
    slopes = parameters.slopes(lambda values: impacts(values, shocks_at(values)))
    std_err = delta_method(slopes, parameters.vm)
    df = fit.df_of(slopes[..., : len(fit.betas)])
    half = critical_value(level, df) * std_err
    index = pd.MultiIndex.from_product(
        [list(variables), range(periods + 1)], names=["variable", "period"]
    )
    parts = {"": estimates, "_se": std_err}
    parts |= {"_lower": estimates - half, "_upper": estimates + half}
    columns = {
        kind + suffix: values[j]
        for suffix, values in parts.items()
        for j, kind in enumerate(KINDS)
    }
    return pd.DataFrame(columns, index)
