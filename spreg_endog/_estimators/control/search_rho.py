"""The peak of the likelihood in one rho.

The climb starts under rough log-determinants, which are then made exact, or
accurately approximate, around the point that it has reached.
"""

from itertools import pairwise

import numpy as np

from ..._base.typing import Array
from ..._linalg.logdet import Accuracy, LogDeterminant, RoughSeries
from ..estimate import Determinant
from ..newton import Point, maximise
from ..psi import ConstantPsi
from .likelihood import Likelihood, Peak

_MODEL = ConstantPsi()


def search_rho(likelihood: Likelihood) -> Peak:
    """The highest peak."""
    data, w = likelihood.data, likelihood.data.w
    if data.error_lag:
        # rho and lambda can trade places, so the whole range is searched.
        series = RoughSeries(w, 0.85 / w.spectrum.bound)
        starts = _hills(likelihood, likelihood.term(series))
    else:
        edge = 0.97 / w.spectrum.bound
        starts = [float(np.clip(likelihood.least_squares_rho(), -edge, edge))]
        series = RoughSeries(w, starts[0])
    rough = [
        _climb(likelihood, likelihood.term(series), s, 1e-2, 12)[0] for s in starts
    ]
    # The probes of the rough series put this much noise into a height.
    least = max(near.value for near in rough) - 3 - 0.25 * np.sqrt(data.n)
    peaks = [_polish(likelihood, series, near) for near in rough if near.value >= least]
    return likelihood.highest(peaks)


def _at(
    likelihood: Likelihood, term: LogDeterminant, theta: Array, tolerance: float = 1e-8
) -> Point | None:
    """The concentrated likelihood at rho."""
    if (found := term(float(theta[0]))) is None:
        return None
    det, z = Determinant.scalar(found), likelihood.data.z.values
    return likelihood.concentrated(
        _MODEL, z, likelihood.profile(_MODEL, theta, z, tolerance), det
    )


def _climb(
    likelihood: Likelihood,
    term: LogDeterminant,
    start: float,
    tolerance: float,
    steps: int,
) -> tuple[Point, bool]:
    """Newton's method in rho."""
    return maximise(
        lambda x: _at(likelihood, term, x), np.array([start]), tolerance, steps
    )


def _hills(likelihood: Likelihood, term: LogDeterminant) -> list[float]:
    """A start on each hill that a grid over rho reveals."""
    grid = (
        np.array([0.9, 0.7, 0.5, 0.25, 0.0, -0.3, -0.6, -0.9]) / term.w.spectrum.bound
    )
    points = [_at(likelihood, term, np.array([rho]), 1e-2) for rho in grid]
    found = [(p.x[0], p.value, p.gradient[0]) for p in points if p is not None][::-1]
    walls = [(found[0][0], -np.inf, 1.0), *found, (found[-1][0], -np.inf, -1.0)]
    return [
        float(left[0] if left[1] > right[1] else right[0])
        for left, right in pairwise(walls)
        if left[2] > 0 >= right[2]
    ]


def _polish(likelihood: Likelihood, series: RoughSeries, best: Point) -> Peak:
    """From a rough peak to one under log-determinants that can be relied on."""
    filters = best.extra[0].inner.x[likelihood.equations.filters]
    terms = [likelihood.term(series), *likelihood.restart(filters)]
    converged, climbed = False, False
    while True:
        values, errors = likelihood.spatial(_MODEL, likelihood.data.z.values, best)
        standing = [
            term.refine(value, error, len(terms))
            for term, value, error in zip(terms, values, errors, strict=True)
        ]
        if climbed and all(standing):
            return Peak(best, converged, sum((t.accuracy for t in terms), Accuracy()))
        exact = any(term.exact for term in terms)
        tolerance, steps = (1e-6, 60) if exact else (1e-7, 20)
        best, converged = _climb(likelihood, terms[0], best.x[0], tolerance, steps)
        climbed = True
