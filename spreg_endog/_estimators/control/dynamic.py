"""Time lags beside fixed effects: the root of the recentred score.

    S y = X beta + C delta + effects + xi,    S = I - rho W - gamma L - theta L W

L shifts by one period. With P the projection on the effects, the likelihood's score
for the coefficient of A (W, L or LW) has the mean -tr(P A S^-1), which is added back.
Dense twin: `score` in tests/dense/panel.py.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.operator import Operator
from ..._projection.traces import EXACT_ENTRIES
from ..estimate import Estimate
from ..newton import Point
from ..psi import ConstantPsi
from .coordinates import Coordinates, OneRho
from .likelihood import Likelihood, Peak


def recentred_root(likelihood: Likelihood, peak: Peak) -> tuple[Peak, Array]:
    """From the peak with dummies to the root, and all the parameters' covariance."""
    data, (start, det) = likelihood.data, peak.point.extra
    coordinates, process = Coordinates(likelihood, ConstantPsi(), start), Process(data)
    logdet = OneRho(likelihood, float(start.psi), det, peak.accuracy.mode)
    # gamma, theta and rho among the user's parameters.
    places = np.r_[data.time_places, likelihood.equations.size]
    chain = coordinates.chain[places]

    def corrected(x: Array) -> Point | None:
        if (point := coordinates.point(x, logdet)) is None:
            return None
        traces, slopes, _ = process.traces(coordinates.in_user_units(x)[places])
        hessian = point.hessian + chain.T @ slopes @ chain
        return replace(point, gradient=point.gradient + traces @ chain, hessian=hessian)

    # Newton's method, with the score's length in standard errors as its guide.
    point, converged = corrected(coordinates.origin), False
    assert point is not None
    metric = np.linalg.inv(
        -likelihood.hessian(ConstantPsi(), data.z.values, start, det)
    )
    for _ in range(50):
        length = point.gradient @ metric @ point.gradient
        if length < (1e-12 if data.n <= 2_000 else 1e-7):
            if converged := logdet.term.refine(point.x[-1], np.sqrt(metric[-1, -1])):
                break
            point = corrected(point.x) or point
            continue
        step = np.linalg.solve(-point.hessian, point.gradient)
        trials = (corrected(point.x + step * 0.5**halving) for halving in range(8))
        better = next(
            (p for p in trials if p and p.gradient @ metric @ p.gradient < length), None
        )
        if better is None:
            converged = bool(length < 1e-6)
            break
        point = better

    # The score's variance is not its slope here, most of all in short panels.
    _, slopes, twice = process.traces(coordinates.in_user_units(point.x)[places], True)
    inverse = np.linalg.inv(-point.hessian)
    variance = -point.hessian + chain.T @ (twice - slopes.T) @ chain
    found = replace(peak, point=point, converged=converged, is_likelihood=False)
    return found, inverse @ ((variance + variance.T) / 2) @ inverse.T


class Process:
    """S, solved one period at a time. Its coefficients are (gamma, theta, rho)."""

    def __init__(self, data: Data) -> None:
        assert data.past is not None
        self.data, self.past = data, data.past
        self.blocks = [
            Operator(data.w.sparse[rows][:, rows]) for rows in data.past.periods
        ]

    def solver(self, coefficients: Array) -> Callable[[Array], Array]:
        """S^-1, for columns."""
        gamma, theta, rho = coefficients
        solvers = [block.solver(rho) for block in self.blocks]

        def solve(b: Array) -> Array:
            # `carried` is what each row hands on to its unit's next one.
            out, carried = np.zeros(b.shape), np.zeros((len(b) + 1, b.shape[1]))
            for rows, solver in zip(self.past.periods, solvers, strict=True):
                out[rows] = now = solver.solve(
                    b[rows] + carried[self.past.previous[rows]]
                )
                carried[rows] = gamma * now + theta * (solver.w @ now)
            return out

        return solve

    def traces(
        self, coefficients: Array, twice: bool = False
    ) -> tuple[Array, Array, Array]:
        """tr(P F_j), tr(P F_j F_k) and, if `twice`, tr(P F_j P F_k); F_j = A_j S^-1."""
        data, solve = self.data, self.solver(coefficients)
        assert data.span is not None
        v = data.span.v

        def images(b: Array) -> list[Array]:
            lagged = data.w.lag(solved := solve(b))
            return [self.past.shift(solved), self.past.shift(lagged), lagged]

        def along(columns: list[Array], v: Array) -> list[float]:
            return [float(np.vdot(v, each)) for each in columns]

        # The second-order traces only steer and scale, so fewer probes serve for them.
        mix, first = np.eye(v.shape[1]), images(v)
        if v.size > EXACT_ENTRIES / 8 and v.shape[1] > 16:
            mix = np.random.default_rng(0).choice([-0.25, 0.25], (v.shape[1], 16))
        few, mixed = v @ mix, [each @ mix for each in first]
        slopes = np.array([along(images(each), few) for each in mixed]).T
        inside = [
            along(images(each - data.within(each)), few) for each in mixed if twice
        ]
        return np.array(along(first, v)), slopes, np.array(inside)


def persistence(data: Data, fit: Estimate) -> float:
    """The most of a shock that survives one period. Below 1, the process is stable."""
    (gamma, theta), spectrum = fit.beta[data.time_places], data.w.spectrum

    def share(eigenvalue: float) -> float:
        return float(
            abs(gamma + theta * eigenvalue) / max(1 - fit.rho * eigenvalue, 1e-300)
        )

    # It is largest at one end of W's spectrum. The bound often rules out the low one.
    high = share(spectrum.end("LR"))
    return (
        high if share(-spectrum.bound) <= high else max(high, share(spectrum.end("SR")))
    )
