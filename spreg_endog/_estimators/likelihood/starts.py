"""This module chooses starting values, and finds the highest peak that they lead to.

A likelihood may have several peaks, because rho and lambda can trade places, and so can
rho and psi's index. Each start is climbed under rough log-determinants. Only the peaks
that may be the highest are then found accurately.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._base.typing import Array
from ..estimate import NestedRefit
from ..psi import IndexPsi
from .determinants import NO_LAG, Filters, LogDeterminants, OneRho
from .function import NormalLikelihood
from .many_psi import Surrogate
from .search import Solution, ascend, highest, polish
from .several_rho import SeveralRho

# The tolerance, in standard errors, and the most steps of a rough climb.
_ROUGH_RHO = (1e-2, 12)


def _rough_filters(likelihood: NormalLikelihood, mode: str) -> tuple[Filters, Array]:
    """Return rough log-determinants for lambda and kappa, and zeros as their starts."""
    zeros = np.zeros(likelihood.equations.size)[likelihood.equations.filters]
    return Filters.rough(likelihood.data, len(zeros), mode), zeros


def _candidates(rough: list[Solution], noise: float) -> Iterator[Solution]:
    """Yield the distinct rough peaks that may be the highest, given the `noise`."""
    ranked = sorted(rough, key=lambda solution: -solution.height)
    heights: list[float] = []
    for solution in ranked:
        is_close = solution.height > ranked[0].height - 3 - noise
        if is_close and all(abs(solution.height - seen) > 1e-2 for seen in heights):
            heights.append(solution.height)
            yield solution


def _best(
    likelihood: NormalLikelihood,
    rough: list[Solution],
    noise: float,
    refit: NestedRefit | None,
    max_iter: int = 60,
) -> Solution:
    """Return the highest peak, after making each candidate accurate."""
    candidates = list(_candidates(rough, noise))
    if len(candidates) == 1 and likelihood.data.covariance.allows_unequal_variances:
        # The peak only starts the search for a root, so a rough one will do.
        return candidates[0]
    return highest(polish(likelihood, near, max_iter, refit) for near in candidates)


def peak_in_rho(
    likelihood: NormalLikelihood, mode: str, refit: NestedRefit | None = None
) -> Solution:
    """Return the highest peak, for a model with one rho for each matrix or with none.

    `mode` is the user's argument `logdet`.
    """
    data = likelihood.data
    climbs = _no_rho
    if likelihood.model is not None:
        data.require_lag_to_differ()
        climbs = _several_rho if data.further_w else _one_rho
    # The probes of the rough log-determinants put this much noise into a height.
    noise = 0.25 * np.sqrt(data.n)
    return _best(likelihood, climbs(likelihood, mode), noise, refit)


def _no_rho(likelihood: NormalLikelihood, mode: str) -> list[Solution]:
    """Return the rough peak of a model in which y has no spatial lag."""
    filters, zeros = _rough_filters(likelihood, mode)
    logdets = LogDeterminants(NO_LAG, filters)
    return [ascend(likelihood, logdets, np.zeros(0), zeros, _ROUGH_RHO)]


def _one_rho(likelihood: NormalLikelihood, mode: str) -> list[Solution]:
    """Return the rough peaks for one matrix. With a lambda there may be several."""
    data = likelihood.data
    filters, zeros = _rough_filters(likelihood, mode)
    bound = data.w.spectrum.bound
    if data.error_lag:
        logdets = LogDeterminants(OneRho.near(data, 0.85 / bound, mode), filters)
        starts = _grid_starts(likelihood, logdets, zeros)
    else:
        rho = likelihood.least_squares_rho().clip(-0.97 / bound, 0.97 / bound)
        logdets = LogDeterminants(OneRho.near(data, rho[0], mode), filters)
        starts = [(rho, zeros)]
    return [ascend(likelihood, logdets, *start, _ROUGH_RHO) for start in starts]


def _grid_starts(
    likelihood: NormalLikelihood, logdets: LogDeterminants, filters: Array
) -> list[tuple[Array, Array]]:
    """Return a start (rho, filters) near each local maximum on a grid over rho."""
    grid = np.array([0.9, 0.7, 0.5, 0.25, 0.0, -0.3, -0.6, -0.9])
    heights = []
    slopes = []
    starts = []
    for rho in grid / likelihood.data.w.spectrum.bound:
        at = likelihood.profile(np.array([rho]), logdets, filters, tolerance=1e-2)
        assert at is not None
        filters = at.filters
        point = at.in_all()
        heights.append(point.value)
        slopes.append(point.gradient[-1])
        starts.append((at.theta, filters))
    # Padding each end makes a likelihood that still rises there count as a maximum.
    heights = [-np.inf, *heights, -np.inf]
    slopes = [-1.0, *slopes, 1.0]
    starts = [starts[0], *starts, starts[-1]]
    return [
        starts[left if heights[left] > heights[right] else right]
        for right, left in pairwise(range(len(starts)))
        if slopes[left] > 0 >= slopes[right]
    ]


def _several_rho(likelihood: NormalLikelihood, mode: str) -> list[Solution]:
    """Return the rough peaks for several matrices. A lambda needs three starts."""
    data = likelihood.data
    filters, zeros = _rough_filters(likelihood, mode)
    least_squares = likelihood.least_squares_rho()
    # Least squares overshoots, so the start is a little short of it.
    start = least_squares * min(
        0.8, 0.9 / max(data.mixture.spectral_radius(least_squares), 0.1)
    )
    solutions = []
    for share in (1.0, 0.0, -0.5) if data.error_lag else (1.0,):
        # The stable region may be much narrower on the opposite side of zero.
        theta = (
            share * start / max(data.mixture.spectral_radius(share * start) / 0.95, 1)
        )
        rough = SeveralRho.rough(likelihood.spillover(theta))
        logdets = LogDeterminants(rough, filters)
        values = zeros
        while True:
            solution = ascend(likelihood, logdets, theta, values, (1e-2, 4))
            theta = solution.at.theta
            values = solution.at.filters
            # Only W's log-determinant is refined, and only roughly.
            of_w, is_final = logdets.of_w.refined(solution.reached())
            logdets = replace(logdets, of_w=of_w)
            if is_final:
                break
        assert isinstance(of_w, SeveralRho)
        accurate = replace(logdets, of_w=replace(of_w, mode=mode, rounds=0))
        solutions.append(replace(solution, logdets=accurate))
    return solutions


def peak_in_psi(
    likelihood: NormalLikelihood,
    mode: str,
    starts: Array,
    count: int,
    max_iter: int,
    refit: NestedRefit | None = None,
) -> Solution:
    """Return the highest peak, for a model in which each unit has its own psi.

    Each row of `starts` is a value of theta. The best `count` of them are climbed.
    """
    data = likelihood.data
    filters, zeros = _rough_filters(likelihood, mode)
    surrogate = Surrogate.near(data, 1.3 * likelihood.least_squares_rho()[0], mode)
    logdets = LogDeterminants(surrogate, filters)
    heights = []
    values = zeros
    for start in starts:
        is_stable = likelihood.spillover(start).spectral_radius < 1
        at = likelihood.profile(start, logdets, values, 3e-3) if is_stable else None
        if at is None:
            raise ValueError(
                f"psi_start {start.tolist()} gives a psi that is not finite or lies "
                "outside the stable range of W."
            )
        heights.append(at.rest.value + at.determinant.value)
        values = at.filters
    starts = starts[np.argsort(np.negative(heights), kind="stable")[:count]]
    if data.error_lag and isinstance(likelihood.model, IndexPsi):
        # psi and lambda can trade places, so also start from little spillover.
        index = starts[0, :-1]
        rho = starts[0, -1]
        starts = np.vstack([starts, [*index, 0.1 * rho], [*index, -0.5 * rho]])

    rough = []
    effort = (5e-2, min(max_iter, 25))
    for start in starts:
        solution = ascend(likelihood, logdets, start, values, effort, 3e-3)
        rough.append(_stable(likelihood, solution, start))
    # The surrogate ranks peaks to within a few units of log-likelihood.
    noise = 0.25 * np.sqrt(data.n) if data.error_lag else 0.0
    return _best(likelihood, rough, noise, refit, max_iter)


def _stable(likelihood: NormalLikelihood, rough: Solution, start: Array) -> Solution:
    """Return the rough peak, pulled back towards its start if it is not stable."""
    if rough.at.spillover.spectral_radius < 1:
        return rough

    def is_usable(theta: Array) -> bool:
        spillover = likelihood.spillover(theta)
        return (
            spillover.spectral_radius < 1 and rough.logdets.of_w(spillover) is not None
        )

    way_back = (start + 0.8**k * (rough.at.theta - start) for k in range(1, 60))
    theta = next(filter(is_usable, way_back), start)
    return ascend(likelihood, rough.logdets, theta, rough.at.filters, (np.inf, 0))


def index_starts(likelihood: NormalLikelihood, count: int) -> Array:
    """Return starting values of theta for an index model, one in each row.

    The indexes have gentle and steep slopes along each z, and then random ones up to
    `count`. Each gets the least-squares rho, kept inside the stable range.
    """
    model = likelihood.model
    z = likelihood.z
    assert isinstance(model, IndexPsi)
    n_z = z.shape[1]
    median = float(model.link.ppf(0.5))
    along_axes = [size * np.eye(n_z) for size in (0.3, -0.3, 1.5, -1.5)]
    at_random = np.random.default_rng(0).normal(size=(max(count - 4 * n_z, 0), n_z))
    indexes = model.width * np.vstack([*along_axes, at_random])
    if model.constant:
        indexes = np.column_stack([np.full(len(indexes), median), indexes])
    else:
        # Also the index nearest to the link's median, for links such as the gamma.
        level = np.linalg.lstsq(z, np.full(len(z), median), rcond=None)[0]
        indexes = np.vstack([indexes, level])
    edge = 0.9 / likelihood.data.w.spectrum.bound
    starts = []
    for index in indexes:
        shares = model.shares(np.append(index, 1.0), z)
        if shares.max() > 1e-6:
            limit = edge / shares.max()
            rho = likelihood.least_squares_rho(shares).clip(-limit, limit)
            starts.append(np.append(index, rho))
    if not starts:
        raise ValueError(
            "The link is zero at every starting index. Use index_constant=True."
        )
    return np.array(starts)
