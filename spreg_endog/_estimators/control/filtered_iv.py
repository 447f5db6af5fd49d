"""This module fits the outcome equation by IV, with control terms and any lambda.

    (I - lambda M)(y - rho Wy - X beta) = C delta + xi

Without lambda this is Qu and Lee's (2015) equation (3.2). With it, 2SLS on the filtered
data alternates with Kelejian and Prucha's (2010) moments on its residuals. Unlike in
their model, the error in lambda affects the other coefficients, because Mu holds the
control terms.

Dense twin: `two_stage` in tests/dense/dependent.py.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..._linalg.basis import spanning, upper_inverse
from ..estimate import Blocks, Estimate, IVDetails, Stage
from ..iv import Noise, OwnNoise, exogenous_to_lag, fit_iv, instrument_set, strengths
from ..lambda_moments import minimise, moment_polynomials
from ..psi import ConstantPsi
from .control_terms import Control, ControlNoise
from .filtered_noise import FilteredFit, FilteredNoise

_MOST_ROUNDS = 50


def lagged_instruments(data: Data, to_lag: Columns, w_lags: int) -> list[Columns]:
    """Return the given columns, with the lags of them and of x by W.

    If the error or z is spatially dependent, lags by M, MW, WM and M^2 are added.
    """
    needs_m = data.error_lag or data.z_lag
    if needs_m and data.m is data.w:
        # Those four are then W and W^2.
        w_lags = max(w_lags, 2)
        needs_m = False
    out = [to_lag, *data.x_lags(w_lags), *data.products(to_lag, w_lags)]
    if needs_m:
        by_m = join([exogenous_to_lag(data), to_lag]).lags(data.m, 2, "M")
        by_w = join([*data.x_lags(1), *data.products(to_lag, 1)])
        out += [*by_m, *by_w.lags(data.m, 1, "M"), *data.products(by_m[0], 1)]
    return out


def own_terms(data: Data, stage: Stage | None, control: Control) -> list[Columns]:
    """Return the regressors made from z and the control terms, as instruments.

    Each instruments only itself. Without further lags of z among the instruments, rho
    is then identified by the lags of x and q alone.
    """
    if stage is None:
        return []
    of_z = data.regressors.take(slice(data.exogenous.k, None))
    return [of_z, control.columns(stage.equation)]


def fit_controlled(
    data: Data,
    stage: Stage | None,
    control: Control,
    excluded: list[Columns],
    forms: QuadraticForms | None,
    noise_of: Callable[..., Noise] = ControlNoise,
    start: Estimate | None = None,
) -> tuple[Estimate, Array]:
    """Fit y on [X, C, Wy] by IV, and return the estimate with its n by k matrix T.

    The instruments are the exogenous regressors and `excluded`. `forms` gives the
    moments for lambda, and `noise_of` builds the equation's `Noise`. Given a `start`,
    the fit is weighted by the inverse of that fit's Pi. Without a `stage` there is no
    C, and this is spatial 2SLS.
    """
    data.require_lag_to_differ()
    instruments = instrument_set([data.exogenous, *excluded], data)
    controls = Columns(np.empty((data.n, 0)), ())
    if stage is not None:
        controls = control.columns(stage.equation)
    blocks = Blocks(
        data.regressors.names, controls.names, data.wy.names, lam=data.error_lag
    )
    system = _OutcomeEquation(data, controls, instruments.basis.q)
    # Pi^-1 would mix the demeaned time lags back into predetermined instruments.
    if start is not None and stage is not None and not data.needs_predetermined:
        system.weigh(ControlNoise(start.xi, stage.equation, control, start.delta))

    def noise_at(step: FilteredFit) -> Noise:
        if stage is None:
            return OwnNoise(step.xi)
        return noise_of(step.xi, stage.equation, control, step.betas[blocks.controls])

    if data.error_lag:
        assert forms is not None
        lam = system.first_lambda(stage, forms) if start is None else start.lam
        filtered, converged = _alternate(system, forms, noise_at, lam)
        step = filtered.step
        noise: Noise = filtered
        betas = np.append(step.betas, step.lam)
        direct, through_lambda = filtered.with_lambda(step.influence)
        sums = filtered.sums(direct, through_lambda)
        influence = direct - np.outer(filtered.linear, through_lambda)
    else:
        step = system.fit(0.0)
        converged = True
        noise = noise_at(step)
        betas = step.betas
        influence = step.influence
        sums = noise(influence)
    # The first sum is over xi, which was fitted on the instrumented regressors.
    sums[0] = replace(sums[0], basis=data.covariance.basis_of(step.influence))
    covariance = data.covariance.estimate(sums, data.df())
    if stage is not None and data.n_time_lagged_z:
        stage = replace(stage, joint_vm=covariance_with_gamma(data, stage, sums))
    del sums

    lags = blocks.places(data.instrumented_lags, blocks.psi).tolist()
    strength = strengths(data, step.design, lags, instruments.basis, lag=True)
    estimate = Estimate(
        blocks=blocks,
        betas=betas,
        vm=covariance.vm,
        df=covariance.df,
        effective_clusters=covariance.effective_clusters,
        u=step.u,
        xi=step.xi,
        psi_model=ConstantPsi(),
        converged=converged,
        stage=stage,
        iv=IVDetails(instruments, step.design.values, noise, strength),
        control=control,
    )
    return estimate, influence


def covariance_with_gamma(data: Data, stage: Stage, sums: list[ResidualSum]) -> Array:
    """Return the joint covariance of the coefficients and each z's Gamma.

    The list describes the coefficients' error. Its second entry must be the sum over
    z's residuals.
    """
    equation = stage.equation
    to_gamma = upper_inverse(equation.basis.r).T
    of_gamma = equation.noise([np.kron(unit, to_gamma) for unit in np.eye(data.z.k)])
    joint = []
    for place, residual_sum in enumerate(sums):
        extra = [w if place == 1 else 0 * w for w in of_gamma.weights]
        weights = [
            np.hstack(pair) for pair in zip(residual_sum.weights, extra, strict=False)
        ]
        joint.append(replace(residual_sum, weights=weights))
    return data.covariance_of(joint)


class _OutcomeEquation:
    """This is the outcome equation with its instruments, to be fitted at any lambda."""

    def __init__(self, data: Data, controls: Columns, q: Array) -> None:
        self.data = data
        self.controls = controls
        self.q = q
        self.design = join([data.regressors, controls, data.wy])
        self.is_control = np.repeat(
            [False, True, False], [data.regressors.k, controls.k, data.wy.k]
        )
        # The covariance of q' times the error, once q is no longer orthonormal.
        self.covariance: Array | None = None

    def weigh(self, pi: ControlNoise) -> None:
        """Make every later fit a generalised IV fit, for the error covariance Pi."""
        weighted = pi.solve(self.q)
        self.covariance = weighted.T @ self.q
        self.q = self.data.within(weighted)

    def fit(self, lam: float) -> FilteredFit:
        """Fit by IV after filtering all but the control terms by I - lambda M."""
        data = self.data
        values = data.filter(lam, self.design.values)
        if lam:
            values[:, self.is_control] = data.within(self.controls.values)
        design = Columns(values, self.design.names)
        y = data.filter(lam, data.y)
        betas, influence = fit_iv(design, y, self.q, self.covariance)
        u = data.y - self.design.values @ np.where(self.is_control, 0.0, betas)
        return FilteredFit(lam, betas, influence, design, u, y - values @ betas)

    def first_lambda(self, stage: Stage | None, forms: QuadraticForms) -> float:
        """Return a starting value of lambda, by unweighted GM on unfiltered residuals.

        The unfiltered equation holds (I - lambda M)^-1 C. Two lags of eps approximate
        that.
        """
        data = self.data
        parts = [data.regressors, data.wy]
        if stage is not None:
            eps = Columns(stage.equation.eps, data.z.names)
            parts += [eps, *eps.lags(data.m, 2, "M")]
        design = join(parts)
        design = design.take(spanning(self.q.T @ design.values))
        u = data.y - design.values @ fit_iv(design, data.y, self.q)[0]
        moments = moment_polynomials(forms, data.within(u), data.within(data.m.lag(u)))
        return data.m.inside(minimise(moments, np.eye(2), data.m)[0])


def _alternate(
    system: _OutcomeEquation,
    forms: QuadraticForms,
    noise_at: Callable[[FilteredFit], Noise],
    lam: float,
) -> tuple[FilteredNoise, bool]:
    """Alternate IV and GM until lambda settles. Also return whether it did."""
    data = system.data
    path: list[tuple[float, float]] = []
    for _ in range(_MOST_ROUNDS):
        step = system.fit(lam)
        noise = FilteredNoise(data, forms, step, noise_at(step))
        move = noise.next_lambda - lam
        if abs(move) < 1e-7 * noise.std_err:
            return noise, True
        path.append((lam, move))
        lam = _accelerated(path, 0.15 / data.m.spectrum.bound)
    return noise, False


def _accelerated(path: list[tuple[float, float]], stride: float) -> float:
    """Return the next lambda to try.

    `path` holds each earlier lambda and the move that GM proposed from it. Plain
    alternation is slow when the moments disagree, so this is the secant method. A step
    is at most `stride` or the proposed move, and stays in any bracket of the solution.
    """
    lam, move = path[-1]
    previous_lam, previous_move = path[max(len(path) - 2, 0)]
    if (move - previous_move) * (lam - previous_lam) < 0:
        step = move * (lam - previous_lam) / (previous_move - move)
    else:
        step = move * min(len(path), 4)
    longest = max(stride, abs(move))
    step = float(np.clip(step, -longest, longest))
    # An earlier value that lies ahead, and whose step pointed back, is a bracket.
    distances = [at - lam for at, asked in path if asked * move < 0 < (at - lam) * move]
    nearest = min(distances, key=abs, default=np.inf)
    return lam + (nearest / 2 if abs(step) >= abs(nearest) else step)
