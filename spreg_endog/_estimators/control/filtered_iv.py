"""IV with control terms, on the equation filtered by I - lambda M if it has a lambda.

    (I - lambda M)(y - rho Wy - X beta) = C delta + xi

Without lambda this is Qu and Lee's (2015) equation (3.2). With it, 2SLS on the
filtered data alternates with Kelejian and Prucha's (2010) moments on its residuals.
Unlike in their model, the error in lambda reaches the other coefficients, because Mu
holds the control terms. Dense twin: `two_stage` in tests/dense/dependent.py.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import Source, White
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..._linalg.basis import orthonormal, spanning
from ..estimate import Blocks, Instrumented, Stage
from ..iv import Noise, fit_iv, instrument_set, strengths
from ..lambda_moments import invert, minimise, moment_polynomials, projection_bias
from ..psi import ConstantPsi
from .terms import Control, ControlEstimate, ControlNoise


def lagged_instruments(data: Data, sources: Columns, w_lags: int) -> list[Columns]:
    """Lags of x and `sources` by W; with dependence, also by M, MW, WM and M^2."""
    dependent = data.error_lag or data.z_lag
    if dependent and data.m is data.w:
        w_lags, dependent = max(w_lags, 2), False
    out = [sources, *data.x_lags(w_lags), *sources.lags(data.w, w_lags)]
    if dependent:
        base = join([data.exogenous, sources])
        by_m, by_w = (
            base.lags(data.m, 2, "M"),
            join([*data.x_lags(1), *sources.lags(data.w, 1)]),
        )
        out += [*by_m, *by_w.lags(data.m, 1, "M"), *by_m[0].lags(data.w, 1)]
    return out


def fit_controlled(
    data: Data,
    stage: Stage,
    control: Control,
    excluded: list[Columns],
    forms: QuadraticForms | None,
    noise_of: Callable[..., Noise] = ControlNoise,
    start: ControlEstimate | None = None,
) -> tuple[ControlEstimate, Array]:
    """IV of y on [X, C, Wy], and T such that its error is T' times the equation's.

    `forms` are the moments for lambda. Given a `start`, the fit is weighted by the
    inverse of its Pi.
    """
    instruments = instrument_set([data.exogenous, *excluded], data)
    controls = control.columns(stage.equation)
    blocks = Blocks(
        data.regressors.names, controls.names, data.wy.names, lam=data.error_lag
    )
    system = _System(data, controls, instruments.basis.q)
    if start is not None:
        system.weigh(ControlNoise(start.xi, stage.equation, control, start.delta))

    def step_at(lam: float) -> tuple[_Step, Noise]:
        step = system.fit(lam)
        return step, noise_of(
            step.xi, stage.equation, control, step.betas[blocks.controls]
        )

    if not data.error_lag:
        (step, noise), converged = step_at(0.0), True
        betas, t, vm = step.betas, step.t, data.spread(noise(step.t))
    else:
        assert forms is not None
        lam = system.first_lambda(stage, forms) if start is None else start.lam
        path: list[tuple[float, float]] = []
        for _ in range(50):
            step, own = step_at(lam)
            noise = moved = FilteredNoise(data, forms, step, own)
            path.append((lam, moved.next_lambda - lam))
            if converged := abs(path[-1][1]) < 1e-7 * moved.std_err:
                break
            lam = _accelerated(path, 0.15 / data.m.spectrum.bound)
        t, pull = moved.with_lambda(step.t)
        betas, vm = np.append(step.betas, step.lam), data.spread(moved.sources(t, pull))
        t = t - np.outer(moved.linear, pull)

    lag = range(blocks.rho.start, blocks.rho.stop)
    strength = strengths(data, step.design, lag, instruments.basis, lag=True)
    return ControlEstimate(
        blocks=blocks,
        betas=betas,
        vm=vm,
        u=step.u,
        xi=step.xi,
        psi_model=ConstantPsi(),
        converged=converged,
        stage=stage,
        iv=Instrumented(instruments, step.design.values, noise, strength),
        control=control,
    ), t


def _accelerated(path: list[tuple[float, float]], stride: float) -> float:
    """The next lambda to try, from each earlier one and the move that it asked for.

    Plain alternation crawls when the moments disagree, so this is the secant method,
    kept within any bracket of the fixed point.
    """
    (before, asked), (lam, move) = path[max(len(path) - 2, 0)], path[-1]
    if (move - asked) * (lam - before) < 0:
        step = move * (lam - before) / (asked - move)
    else:
        step = move * min(len(path), 4)
    step = float(np.clip(step, -max(stride, abs(move)), max(stride, abs(move))))
    beyond = [at - lam for at, each in path if each * move < 0 < (at - lam) * move]
    if beyond and abs(step) >= abs(gap := min(beyond, key=abs)):
        step = gap / 2
    return lam + step


@dataclass(frozen=True)
class _Step:
    """IV at one lambda."""

    lam: float
    betas: Array
    t: Array
    design: Columns
    u: Array
    xi: Array


class _System:
    """The outcome equation and its instruments, for any lambda."""

    def __init__(self, data: Data, controls: Columns, q: Array) -> None:
        self.data, self.controls, self.q = data, controls, q
        self.design = join([data.regressors, controls, data.wy])
        self.is_control = np.repeat(
            [False, True, False], [data.regressors.k, controls.k, 1]
        )
        self.covariance: Array | None = None

    def weigh(self, pi: ControlNoise) -> None:
        """From now on, fit by generalised IV under this Pi."""
        weighted = pi.solve(self.q)
        self.q, self.covariance = self.data.within(weighted), weighted.T @ self.q

    def fit(self, lam: float) -> _Step:
        """The control terms are not filtered: they belong to the innovation."""
        data, design = self.data, self.design
        values = data.filter(lam, design.values)
        if lam:
            values[:, self.is_control] = data.within(self.controls.values)
        design = Columns(values, design.names)
        y = data.filter(lam, data.y)
        betas, t = fit_iv(design, y, self.q, self.covariance)
        u = data.y - self.design.values @ np.where(self.is_control, 0.0, betas)
        return _Step(lam, betas, t, design, u, y - design.values @ betas)

    def first_lambda(self, stage: Stage, forms: QuadraticForms) -> float:
        """A start. With no filter yet, two lags of eps stand in for its effect on C."""
        data, eps = self.data, Columns(stage.equation.eps, self.data.z.names)
        design = join([data.regressors, data.wy, eps, *eps.lags(data.m, 2, "M")])
        design = design.take(spanning(self.q.T @ design.values))
        net = data.y - design.values @ fit_iv(design, data.y, self.q)[0]
        moments = moment_polynomials(
            forms, data.within(net), data.within(data.m.lag(net))
        )
        return data.m.inside(minimise(moments, np.eye(2), data.m)[0])


class FilteredNoise:
    """The moments for lambda at one step, and the error that their solution adds.

    That error is linear' (the equation's own error) + a quadratic form in xi.
    """

    def __init__(
        self, data: Data, forms: QuadraticForms, step: _Step, own: Noise
    ) -> None:
        self.own, self.xi, self.lagged_u = own, step.xi, data.within(data.m.lag(step.u))
        # How xi moves with lambda, once the coefficients have followed it.
        slope = self.lagged_u - step.design.values @ (step.t.T @ self.lagged_u)
        moments = moment_polynomials(forms, step.xi + step.lam * slope, slope)
        moments[:, 0] += projection_bias(forms, step.xi, orthonormal(step.t).q)
        images = np.column_stack(forms.apply(step.xi))
        linear = step.t @ (-2 * step.design.values.T @ images)
        # A kernel or a few clusters would make a poor weight, so it ignores them.
        kind = data.covariance if data.covariance.independent else White()
        quadratic = np.sqrt(2) * images
        weight = invert(
            kind([*own(linear), Source.single(quadratic, step.xi)], data.df())
        )
        if kind is not data.covariance:
            each = [
                data.covariance.quadratic(forms.hollow(j), step.xi) for j in range(2)
            ]
            quadratic = np.column_stack(each)
        self.next_lambda, self.j = minimise(moments, weight, data.m, step.lam)
        pull = weight @ (2 * images.T @ slope)
        self.std_err = float(pull @ (2 * images.T @ slope)) ** -0.5
        self.linear, self.quadratic = (
            a @ pull * self.std_err**2 for a in (linear, quadratic)
        )

    def with_lambda(self, t: Array) -> tuple[Array, Array]:
        """The arguments of `sources` for the coefficients' error, and lambda's."""
        return np.column_stack([t, np.zeros(len(t))]), np.append(
            self.lagged_u @ t, -1.0
        )

    def sources(self, t: Array, pull: Array) -> list[Source]:
        """Of t' times the equation's own error, less `pull` times lambda's error."""
        quadratic = Source.single(-np.outer(self.quadratic, pull), self.xi)
        return [*self.own(t - np.outer(self.linear, pull)), quadratic]

    def __call__(self, t: Array) -> list[Source]:
        return self.sources(t, self.lagged_u @ t)
