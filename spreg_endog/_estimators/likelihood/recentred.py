"""Time lags beside fixed effects: the root of the recentred score.

    S y = X beta + C delta + effects + xi,    S = I - rho W - gamma L - theta L W

L shifts by one period. With P the projection on the effects, the likelihood's score
for the coefficient of A (W, L or LW) has the mean -tr(P F), F = A S^-1, which is added
back. Dense twin: `score` in tests/dense/panel.py.
"""

from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..process import Process
from ..solver import Point, bread, find_root, sandwich
from .coordinates import Coordinates
from .determinants import LogDeterminants
from .function import Evaluation, Likelihood
from .search import Solution


def recentred_root(likelihood: Likelihood, peak: Solution) -> tuple[Solution, Array]:
    """From the peak with dummies to the root, and all the parameters' covariance."""
    data, span = likelihood.data, likelihood.data.span
    coordinates = Coordinates(likelihood, peak.at)
    # The time lags' coefficients and rho, among the user's parameters.
    places = np.r_[
        data.time_places, likelihood.equations.size : len(coordinates.origin)
    ]
    to_lags = coordinates.to_user[places]
    # The second-order traces only steer and scale, so fewer probes serve for them.
    mix = span.some_probes()

    def process_at(x: Array) -> Process:
        return Process(data, coordinates.in_user_units(x)[places])

    def scores(x: Array, logdets: LogDeterminants) -> Point[Evaluation] | None:
        at = coordinates.evaluate(x, logdets)
        if at is None:
            return None
        process = process_at(x)
        images = process.forms(span.v)
        slopes = span.traces_twice(process.forms, list(map(mix, images)), mix)
        point = at.in_all()
        return replace(
            point,
            gradient=point.gradient + span.traces(images) @ to_lags,
            hessian=point.hessian + to_lags.T @ slopes @ to_lags,
        )

    rough_vm = bread(peak.at.hessian)
    tolerance = 1e-6 if data.n <= 2_000 else 3e-4
    logdets, x = peak.logdets, coordinates.origin
    while True:
        start = scores(x, logdets)
        assert start is not None
        root, converged = find_root(
            lambda x, logdets=logdets: scores(x, logdets),  # type: ignore[misc]
            start,
            rough_vm,
            tolerance,
        )
        x = root.x
        logdets, stands = Solution(root.details, logdets, converged).refined()
        if stands or not converged:
            break

    # The score's variance is not its slope here, most of all in short panels:
    # it has tr(Q F_j Q F_k) where the slope has tr(Q F_j F_k).
    process = process_at(x)
    images = process.forms(mix(span.v))
    slopes = span.traces_twice(process.forms, images, mix)
    on_effects = [image - data.within(image) for image in images]
    projected_twice = span.traces_twice(process.forms, on_effects, mix)
    variance = -root.hessian + to_lags.T @ (projected_twice - slopes).T @ to_lags
    solution = replace(peak, at=root.details, logdets=logdets, converged=converged)
    return solution, sandwich(bread(root.hessian), variance)
