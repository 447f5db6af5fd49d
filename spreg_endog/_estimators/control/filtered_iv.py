"""IV with control terms, on the equation filtered by I - lambda M if it has a lambda.

    (I - lambda M)(y - rho Wy - X beta) = C delta + xi

Without lambda this is Qu and Lee's (2015) equation (3.2). With it, 2SLS on the
filtered data alternates with Kelejian and Prucha's (2010) moments on its residuals.
Unlike in their model, the error in lambda reaches the other coefficients, because Mu
holds the control terms. Dense twin: `two_stage` in tests/dense/dependent.py.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..._linalg.basis import spanning, upper_inverse
from ..estimate import Blocks, Instrumented, Stage
from ..iv import Noise, OwnNoise, exogenous_to_lag, fit_iv, instrument_set, strengths
from ..lambda_moments import minimise, moment_polynomials
from ..psi import ConstantPsi
from .control_terms import Control, ControlEstimate, ControlNoise
from .filtered_noise import FilteredNoise, Step

_MOST_ROUNDS = 50


def lagged_instruments(data: Data, sources: Columns, w_lags: int) -> list[Columns]:
    """Lags of x and `sources` by W; with dependence, also by M, MW, WM and M^2."""
    needs_m = data.error_lag or data.z_lag
    if needs_m and data.m is data.w:
        # Those four are then W and W^2.
        w_lags = max(w_lags, 2)
        needs_m = False
    out = [sources, *data.x_lags(w_lags), *data.products(sources, w_lags)]
    if needs_m:
        by_m = join([exogenous_to_lag(data), sources]).lags(data.m, 2, "M")
        by_w = join([*data.x_lags(1), *data.products(sources, 1)])
        out += [*by_m, *by_w.lags(data.m, 1, "M"), *data.products(by_m[0], 1)]
    return out


def fit_controlled(
    data: Data,
    stage: Stage | None,
    control: Control,
    excluded: list[Columns],
    forms: QuadraticForms | None,
    noise_of: Callable[..., Noise] = ControlNoise,
    start: ControlEstimate | None = None,
) -> tuple[ControlEstimate, Array]:
    """IV of y on [X, C, Wy], and T such that its error is T' times the equation's.

    `forms` are the moments for lambda. Given a `start`, the fit is weighted by the
    inverse of its Pi. Without a `stage` there is no C, and this is spatial 2SLS.
    """
    data.require_lag_to_differ()
    instruments = instrument_set([data.exogenous, *excluded], data)
    controls = Columns(np.empty((data.n, 0)), ())
    if stage is not None:
        controls = control.columns(stage.equation)
    blocks = Blocks(
        data.regressors.names, controls.names, data.wy.names, lam=data.error_lag
    )
    system = _System(data, controls, instruments.basis.q)
    # Pi^-1 would mix the demeaned time lags back into predetermined instruments.
    if start is not None and stage is not None and not data.needs_predetermined:
        system.weigh(ControlNoise(start.xi, stage.equation, control, start.delta))

    def noise_at(step: Step) -> Noise:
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
        sources = filtered.sources(direct, through_lambda)
        influence = direct - np.outer(filtered.linear, through_lambda)
    else:
        step = system.fit(0.0)
        converged = True
        noise = noise_at(step)
        betas = step.betas
        influence = step.influence
        sources = noise(influence)
    # The first source is xi, which was fitted on the instrumented regressors.
    sources[0] = replace(sources[0], basis=data.covariance.basis_of(step.influence))
    spread = data.covariance.estimate(sources, data.df())
    if stage is not None and data.z_with_past:
        stage = replace(stage, joint_vm=_with_gamma(data, stage, sources))
    del sources

    lags = blocks.places(data.instrumented_lags, blocks.psi).tolist()
    strength = strengths(data, step.design, lags, instruments.basis, lag=True)
    estimate = ControlEstimate(
        blocks=blocks,
        betas=betas,
        vm=spread.vm,
        df=spread.df,
        effective_clusters=spread.effective_clusters,
        u=step.u,
        xi=step.xi,
        psi_model=ConstantPsi(),
        converged=converged,
        stage=stage,
        iv=Instrumented(instruments, step.design.values, noise, strength),
        control=control,
    )
    return estimate, influence


def _with_gamma(data: Data, stage: Stage, sources: list[ResidualSum]) -> Array:
    """The covariance of the coefficients and each Gamma. Source 1 is z's residual."""
    equation = stage.equation
    to_gamma = upper_inverse(equation.basis.r).T
    of_gamma = equation.noise([np.kron(unit, to_gamma) for unit in np.eye(data.z.k)])
    joint = []
    for place, source in enumerate(sources):
        extra = [w if place == 1 else 0 * w for w in of_gamma.weights]
        weights = [np.hstack(pair) for pair in zip(source.weights, extra, strict=False)]
        joint.append(replace(source, weights=weights))
    return data.covariance_of(joint)


class _System:
    """The outcome equation and its instruments, for any lambda."""

    def __init__(self, data: Data, controls: Columns, q: Array) -> None:
        self.data = data
        self.controls = controls
        self.q = q
        self.design = join([data.regressors, controls, data.wy])
        self.is_control = np.repeat(
            [False, True, False], [data.regressors.k, controls.k, data.wy.k]
        )
        # Of q' times the error, once q is no longer orthonormal.
        self.covariance: Array | None = None

    def weigh(self, pi: ControlNoise) -> None:
        """From now on, fit by generalised IV under this Pi."""
        weighted = pi.solve(self.q)
        self.covariance = weighted.T @ self.q
        self.q = self.data.within(weighted)

    def fit(self, lam: float) -> Step:
        """The control terms are not filtered: they belong to the innovation."""
        data = self.data
        values = data.filter(lam, self.design.values)
        if lam:
            values[:, self.is_control] = data.within(self.controls.values)
        design = Columns(values, self.design.names)
        y = data.filter(lam, data.y)
        betas, influence = fit_iv(design, y, self.q, self.covariance)
        u = data.y - self.design.values @ np.where(self.is_control, 0.0, betas)
        return Step(lam, betas, influence, design, u, y - values @ betas)

    def first_lambda(self, stage: Stage | None, forms: QuadraticForms) -> float:
        """A start. With no filter yet, two lags of eps stand in for its effect on C."""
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
    system: _System,
    forms: QuadraticForms,
    noise_at: Callable[[Step], Noise],
    lam: float,
) -> tuple[FilteredNoise, bool]:
    """IV and the moments in turn until lambda settles, and whether it did."""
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
    """The next lambda to try, from each earlier one and the move that it asked for.

    Plain alternation crawls when the moments disagree, so this is the secant method,
    kept within any bracket of the fixed point.
    """
    lam, move = path[-1]
    previous_lam, previous_move = path[max(len(path) - 2, 0)]
    if (move - previous_move) * (lam - previous_lam) < 0:
        step = move * (lam - previous_lam) / (previous_move - move)
    else:
        step = move * min(len(path), 4)
    longest = max(stride, abs(move))
    step = float(np.clip(step, -longest, longest))
    # Earlier values that lie ahead and asked to come back bracket the fixed point.
    gaps = [at - lam for at, asked in path if asked * move < 0 < (at - lam) * move]
    nearest = min(gaps, key=abs, default=np.inf)
    return lam + (nearest / 2 if abs(step) >= abs(nearest) else step)
