"""IV with control terms: Qu and Lee's 2SIV and G2SIV, and the copula's third stage."""

from collections.abc import Callable
from dataclasses import replace

from .._data import Columns, Data, join
from .._typing import Array
from .control import ControlNoise, ZEquation, implied_moments, z_equation, z_strengths
from .estimate import Estimate, Instruments, Noise
from .iv import fit_iv, instrument_set, strengths


def fit_controlled(
    data: Data,
    controls: Columns,
    instruments: Instruments,
    noise_of: Callable[[Array, Array], Noise],
    weighting: ControlNoise | None = None,
    *,
    robust: bool = False,
) -> tuple[Estimate, Array]:
    """The estimate, and its influence matrix. `noise_of` takes xi and delta."""
    design = join([data.regressors, controls, data.wy])
    q, covariance = instruments.basis.q, None
    if weighting is not None:
        q = weighting.solve(q)
        covariance = q.T @ instruments.basis.q
    betas, t = fit_iv(design, data.y, q, covariance)
    delta = betas[data.regressors.k : -1]
    xi = data.y - design.values @ betas
    noise, last = noise_of(xi, delta), range(design.k - 1, design.k)
    estimate = Estimate(
        betas,
        noise.covariance(t),
        design.names,
        u=xi + controls.values @ delta,
        xi=xi,
        k_regressors=data.regressors.k,
        k_controls=controls.k,
        strength=strengths(design, last, instruments.basis, lag=True, robust=robust),
        instruments=instruments,
        design=design.values,
        noise=noise,
        redundant=instruments.dropped,
    )
    return estimate, t


def _sources(data: Data, equation: ZEquation, degree: int) -> Columns:
    """What is lagged besides x: q, z and the control terms past the linear ones."""
    higher = equation.controls(degree).take(slice(data.z.k, None))
    return join([data.q, data.z, higher])


def _fit(
    data: Data,
    equation: ZEquation,
    degree: int,
    parts: list[Columns],
    robust: bool,
    weighting: ControlNoise | None = None,
) -> Estimate:
    estimate = fit_controlled(
        data,
        equation.controls(degree),
        instrument_set([data.exogenous, *parts]),
        lambda xi, delta: ControlNoise(xi, equation, delta, robust),
        weighting,
        robust=robust,
    )[0]
    return replace(
        estimate,
        first_stage=equation.least_squares(robust),
        equation=equation,
        strength=z_strengths(data, equation, robust) + estimate.strength,
    )


def with_implied(data: Data, estimate: Estimate) -> Estimate:
    """Add the moments of the structural error, which a linear control implies."""
    if estimate.first_stage is None or estimate.k_controls != data.z.k:
        return estimate
    tail = slice(estimate.k_regressors, None)
    implied = implied_moments(
        estimate.betas[estimate.controls],
        estimate.vm[tail, tail],
        estimate.first_stage.u,
        estimate.xi,
        estimate.psi_jacobian(data.z.values) * data.wy.values,
    )
    return replace(estimate, implied=implied)


def first_step(
    data: Data, degree: int, w_lags: int, robust: bool
) -> tuple[Estimate, ZEquation]:
    equation = z_equation(data, degree)
    sources = _sources(data, equation, degree)
    parts = [sources, *data.x_lags(w_lags), *sources.lags(data.w, w_lags)]
    return _fit(data, equation, degree, parts, robust), equation


def two_stage(data: Data, degree: int, w_lags: int, robust: bool) -> Estimate:
    return with_implied(data, first_step(data, degree, w_lags, robust)[0])


def best_two_stage(data: Data, degree: int, w_lags: int, robust: bool) -> Estimate:
    """The feasible best G2SIV of Theorem 2."""
    start, equation = first_step(data, degree, w_lags, robust)
    rho = float(start.betas[-1])
    # Any rho gives valid instruments; one past the edge gives useless ones.
    if (reach := data.w.reach(rho)) > 0.999:
        rho *= 0.99 / reach
    sources = _sources(data, equation, degree)
    base = join([data.exogenous, sources])
    base = base.take(base.varies)
    spilled = Columns(
        data.w.solver(rho).spill(base.values), tuple(f"G_{v}" for v in base.names)
    )
    weighting = ControlNoise(start.xi, equation, start.betas[start.controls])
    estimate = _fit(data, equation, degree, [sources, spilled], robust, weighting)
    return with_implied(data, estimate)
