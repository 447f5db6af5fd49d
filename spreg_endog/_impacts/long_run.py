"""The effect of a lasting change: period by period, and in the long run.

W and psi are held as fitted. In a system x also moves z, which comes back through the
time lags. For a z that is a regressor, the change is then a shock to z's equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import critical_value, standard_errors, unique_names
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.process import Dynamics, persistence
from .._estimators.psi import Psi
from .._linalg.solve import Solver

KINDS = ("direct", "indirect", "total")
# Rows times columns of the shocks behind a path's direct impacts, and their slopes.
_PATH_ENTRIES = 100_000
_SLOPE_ENTRIES = 4_000


class _Parameters:
    """`betas` and, in a system, each z's Gamma, as one vector with its covariance."""

    def __init__(self, data: Data, fit: Estimate) -> None:
        if data.past is None:
            raise ValueError("Only a model with time_lag has a path or a long run.")
        if data.z_with_past and data.z_in_x and data.regimes is not None:
            raise ValueError(
                "z's slope differs by regime, so each regime passes a change through z "
                "at its own rate, and there is no one long run."
            )
        self.data = data
        self.fit = fit
        self.values = fit.betas
        self.vm = fit.vm
        self.has_gamma = bool(data.z_with_past) and fit.stage is not None
        if fit.stage is not None and self.has_gamma:
            assert fit.stage.joint_vm is not None
            self.values = np.append(fit.betas, fit.stage.table.betas.T)
            self.vm = fit.stage.joint_vm

    def dynamics(self, values: Array) -> tuple[Dynamics, Array]:
        """With the push that each regressor gives each z: regressors by z."""
        data, n_z = self.data, self.data.z_with_past
        beta = values[self.fit.blocks.regressors]
        pushes = np.zeros((len(beta), n_z))
        gamma = None
        if self.has_gamma:
            gamma = values[len(self.fit.betas) :].reshape(n_z, -1).T
            places = data.effects()[1][:, : data.intercept.k + data.x.k, 0].ravel()
            pushes[places] = gamma[: len(places)]
        if n_z and data.z_in_x:
            pushes[data.effects()[1][0, -n_z:, 0]] = np.eye(n_z)
        return Dynamics.of(data, beta, gamma), pushes

    def held_beta(self, values: Array) -> Array:
        """Each regressor's effect with z held. A z with a past acts by its push."""
        beta = values[self.fit.blocks.regressors].copy()
        if self.data.z_with_past and self.data.z_in_x:
            beta[self.data.effects()[1][0, -self.data.z.k :, 0]] = 0.0
        return beta

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Its Jacobian, by central differences."""
        scale = np.sqrt(np.abs(np.nan_to_num(self.vm.diagonal())))
        steps = 1e-4 * np.minimum(scale, np.abs(self.values) + 1).clip(1e-100)
        changes = [
            function(self.values + step) - function(self.values - step)
            for step in np.diag(steps)
        ]
        return np.asarray(np.stack(changes, axis=-1) / (2 * steps))


@dataclass(frozen=True)
class _SettledPsi:
    """(psi + theta) / (1 - gamma), as a psi + b. Its parameters end with a and b."""

    model: Psi

    def values(self, theta: Array, z: Array) -> float | Array:
        return theta[-2] * self.model.values(theta[:-2], z) + theta[-1]

    def jacobian(self, theta: Array, z: Array) -> Array:
        of_psi = theta[-2] * self.model.jacobian(theta[:-2], z)
        psi = self.model.values(theta[:-2], z)
        return np.column_stack([of_psi, psi, np.ones(len(z))])

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        raise TypeError("The long run has no likelihood.")


def long_run(data: Data, fit: Estimate) -> Estimate:
    """The static model that the process settles to.

    Its coefficients are beta / (1 - gamma) and (rho + theta) / (1 - gamma). In a system
    z settles at (I - a)^-1 (b y + c Wy + x Gamma), which adds m b to gamma, m c to
    theta and m Gamma to beta, where m = (phi + beta_z)(I - a)^-1.
    """
    parameters = _Parameters(data, fit)
    if not persistence(data, fit) < 1:
        raise ValueError("The process is not stable over time, so it has no long run.")
    blocks, first_z = fit.blocks, 1 + len(data.ws)

    def settled(values: Array) -> Array:
        dynamics, pushes = parameters.dynamics(values)
        of_y, of_z = np.split(dynamics.z_on_lags, [first_z])
        on_z = dynamics.on_lags[first_z:] + dynamics.on_z[0]
        m = np.linalg.solve(np.eye(len(of_z)) - of_z, on_z)
        gamma, *theta = dynamics.on_lags[:first_z] + of_y @ m
        beta = (parameters.held_beta(values) + pushes @ m) / (1 - gamma)
        spatial = (values[blocks.psi] + theta) / (1 - gamma)
        if fit.psi_varies:
            spatial = np.append(values[blocks.psi], np.append(1, theta) / (1 - gamma))
        return np.concatenate([beta, spatial])

    jacobian = parameters.slopes(settled)
    names, model = blocks.names[blocks.psi], fit.psi_model
    if fit.psi_varies and model is not None:
        names, model = (*names, "scale", "shift"), _SettledPsi(model)
    return replace(
        fit,
        blocks=type(blocks)(blocks.names[blocks.regressors], psi=names),
        betas=settled(parameters.values),
        vm=jacobian @ parameters.vm @ jacobian.T,
        psi_model=model,
        ml=None,
        df=fit.df_of(jacobian[:, : len(fit.betas)]),
    )


def _path_probes(data: Data, entries: int, least: int) -> Array:
    """Columns V with tr A = tr(V'AV) for an A within periods, exactly or on average."""
    assert data.past is not None
    width = max(map(len, data.past.periods))
    count = max(entries // data.n, least)
    if width > count:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (data.n, count))
        return np.asarray(signs / np.sqrt(count))
    v = np.zeros((data.n, width))
    for rows in data.past.periods:
        v[rows, np.arange(len(rows))] = 1.0
    return v


class _Paths:
    """The mean diagonal and row sum of the response to each kind of lasting shock.

    A regressor's effect is linear in those: a shock to y's equation through each
    spatial lag of x, and one to each z's equation.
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
        n_z = data.z_with_past
        self.count = len(lags) + n_z
        self.of_y = np.hstack([*lags, np.zeros((data.n, n_z * self.v.shape[1]))])
        self.of_z = np.array(
            [np.kron(each, self.v) for each in np.eye(self.count)[len(lags) :]]
        ).reshape(n_z, *self.of_y.shape)

    def __call__(self, dynamics: Dynamics, solver: Solver) -> Array:
        """Shocks by periods by (direct, total)."""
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


def _loadings(parameters: _Parameters, values: Array) -> Array:
    """Each variable's weights on the shocks of `_Paths`, by regime and variable."""
    data = parameters.data
    places = data.effects()[1]
    beta = parameters.held_beta(values)
    on_lags = np.where(places >= 0, beta[places], 0.0)
    n_slopes = data.z_terms.centred_z(data.z.values).shape[1]
    on_slopes = np.zeros((*places.shape[:2], n_slopes))
    for k in data.z_terms.sloped:
        of_x = data.z_term_places.start + data.z_terms.slope_places(k)
        on_slopes[:, data.intercept.k + k] = beta[of_x]
    pushes = parameters.dynamics(values)[1][places[:, :, 0]]
    return np.concatenate([on_lags, on_slopes, pushes], axis=2)


def impact_path(
    data: Data, fit: Estimate, periods: int = 20, level: float = 0.95
) -> pd.DataFrame:
    """Each variable's average impacts in each period from a lasting change in 0."""
    periods = options.count("periods", periods, 1)
    parameters = _Parameters(data, fit)
    spillover = fit.spillover(data)
    if spillover.spectral_radius >= 1:
        raise ValueError(
            "The estimate lies outside the stable range, where impacts are undefined."
        )
    names = data.effects()[0]
    varies = np.ones(len(names), bool)
    varies[: data.intercept.k + data.x.k] = np.append(
        data.intercept.varies, data.x.varies
    )
    names = tuple(np.array(names)[varies].tolist())
    paths = _Paths(data, periods, _path_probes(data, _SLOPE_ENTRIES, 1))
    solver = spillover.solver()
    fitted = parameters.dynamics(parameters.values)[0]
    at_fit = paths(fitted, solver)

    def shocks_at(values: Array) -> Array:
        dynamics, theta = parameters.dynamics(values)[0], values[fit.blocks.psi]
        if not np.array_equal(theta, fit.theta):
            return paths(dynamics, spillover.moved(theta).solver())
        same = all(map(np.array_equal, vars(dynamics).values(), vars(fitted).values()))
        return at_fit if same else paths(dynamics, solver)

    def impacts(values: Array, shocks: Array) -> Array:
        weights = _loadings(parameters, values)[:, varies].reshape(-1, paths.count)
        direct, total = np.tensordot(weights, shocks, 1).reshape(-1, 2).T
        return np.array([direct, total - direct, total])

    accurate = _Paths(data, periods, _path_probes(data, _PATH_ENTRIES, 8))
    estimates = impacts(parameters.values, accurate(fitted, solver))
    slopes = parameters.slopes(lambda values: impacts(values, shocks_at(values)))
    std_err = standard_errors(np.einsum("kip,kip->ki", slopes @ parameters.vm, slopes))
    df = fit.df_of(slopes[..., : len(fit.betas)])
    half = critical_value(level, df) * std_err
    labels = names if data.regimes is None else data.regimes.names(names)
    index = pd.MultiIndex.from_product(
        [unique_names(labels), range(periods + 1)], names=["variable", "period"]
    )
    parts = {"": estimates, "_se": std_err}
    parts |= {"_lower": estimates - half, "_upper": estimates + half}
    columns = {
        kind + suffix: values[j]
        for suffix, values in parts.items()
        for j, kind in enumerate(KINDS)
    }
    return pd.DataFrame(columns, index)
