"""Maximum likelihood when each unit has its own spatial coefficient.

Several starts climb a likelihood whose log-determinant is a cheap stand-in. The
best peaks are then polished with the exact one and its analytic gradient.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._data import Data
from .._linalg.operator import SMALL, Operator
from .._typing import Array
from .constant_rho import rough_series
from .control import z_equation, z_strengths
from .control_iv import with_implied
from .estimate import Determinant, Estimate
from .likelihood import Likelihood
from .newton import Point, maximise
from .psi import CustomPsi, IndexPsi, Psi


@dataclass(frozen=True)
class Search:
    """`starts` holds a custom psi's starting values, one row each."""

    model: IndexPsi | CustomPsi
    names: tuple[str, ...]
    starts: Array | None
    n_starts: int
    max_iter: int


def exact_determinant(
    w: Operator, psi: float | Array, jacobian: Array, known: Determinant | None = None
) -> Determinant:
    """With the second derivatives, which cost a selected inversion a parameter."""
    if known is None:
        value, diagonal = w.logdet_and_diagonal(psi)
    else:
        assert known.diagonal is not None
        value, diagonal = known.value, known.diagonal
    slopes = w.diagonals(psi, jacobian, known=diagonal).slopes[:, 0]
    cross = jacobian.T @ slopes
    return Determinant(
        value, diagonal @ jacobian, (cross + cross.T) / 2, diagonal, slopes
    )


class _Climber:
    def __init__(self, likelihood: Likelihood, model: Psi, z: Array) -> None:
        self.likelihood, self.model, self.z = likelihood, model, z
        self.w = w = likelihood.data.w
        self.series = rough_series(w, 1.3 * likelihood.least_squares_rho())
        self.pairs = float(abs(w.reciprocal).sum()) or 1.0

    def _stand_in(self, psi: float | Array, jacobian: Array) -> Determinant | None:
        """The log-determinant at the one rho that has the same second-order term."""
        image = self.w.reciprocal @ psi
        rho = np.sqrt(max(psi @ image / self.pairs, 1e-30))
        rho = -rho if np.mean(psi) < 0 else rho
        if not abs(rho) * self.w.spectrum.bound < 1:
            return None
        value, slope, bend = self.series.logdet(rho)
        pull = -slope / rho / self.pairs
        along = image @ jacobian / (rho * self.pairs)
        cross = pull * jacobian.T @ (self.w.reciprocal @ jacobian)
        cross += (slope / rho - bend) * np.outer(along, along)
        return Determinant(value, pull * image @ jacobian, cross, pull * image)

    def rough(self, theta: Array) -> Point | None:
        if not np.isfinite(self.model.values(theta, self.z)).all():
            return None
        at = self.likelihood.profile(self.model, theta, self.z, tolerance=3e-3)
        if (det := self._stand_in(at.psi, at.psi_jacobian)) is None:
            return None
        return self.likelihood.concentrated(self.model, self.z, at, det)

    def stable(self, theta: Array) -> bool:
        return self.w.reach(self.model.values(theta, self.z)) < 1

    def exact(self, theta: Array, full: bool = True) -> Point | None:
        """Without `full`, the stand-in supplies the second derivatives."""
        if not self.stable(theta):
            return None
        at = self.likelihood.profile(self.model, theta, self.z)
        det = None if full else self._stand_in(at.psi, at.psi_jacobian)
        if det is None:
            det = exact_determinant(self.w, at.psi, at.psi_jacobian)
        else:
            value, diagonal = self.w.logdet_and_diagonal(at.psi)
            det = Determinant(value, diagonal @ at.psi_jacobian, det.cross, diagonal)
        return self.likelihood.concentrated(self.model, self.z, at, det)

    def polish(self, theta: Array, start: Array, max_iter: int) -> tuple[Point, bool]:
        for _ in range(60):
            if self.stable(theta):
                break
            theta = theta + 0.2 * (start - theta)
        tolerance = 1e-6 if self.w.n <= SMALL else 1e-3
        best, converged = maximise(
            lambda x: self.exact(x, full=False), theta, tolerance, min(max_iter, 10)
        )
        if not converged and max_iter > 10:
            return maximise(self.exact, best.x, tolerance, max_iter - 10)
        at, det = best.extra
        if det.diagonal_slopes is None:
            det = exact_determinant(self.w, at.psi, at.psi_jacobian, det)
        return self.likelihood.concentrated(self.model, self.z, at, det), converged


def _standardise(model: IndexPsi, z: Array) -> tuple[Array, Array]:
    """z at unit scale, and the matrix that takes its parameters back to z's own."""
    centre = z.mean(axis=0) * model.constant
    scale = np.sqrt(((z - centre) ** 2).mean(axis=0))
    back = linalg.block_diag(np.eye(int(model.constant)), np.diag(1 / scale), 1.0)
    if model.constant:
        back[0, 1:-1] = -centre / scale
    return (z - centre) / scale, back


def _index_starts(
    model: IndexPsi, z: Array, likelihood: Likelihood, count: int
) -> Array:
    """Gentle and steep slopes in each direction; the most promising come first."""
    h, middle = z.shape[1], float(model.link.ppf(0.5))
    directions = np.random.default_rng(0).normal(size=(max(count - 4 * h, 0), h))
    sizes = (0.3, -0.3, 1.5, -1.5)
    slopes = model.width * np.vstack([*(s * np.eye(h) for s in sizes), directions])
    if model.constant:
        slopes = np.column_stack([np.full(len(slopes), middle), slopes])
    else:
        # Also the index nearest to the link's median, for links such as the gamma.
        level = np.linalg.lstsq(z, np.full(len(z), middle), rcond=None)[0]
        slopes = np.vstack([slopes, level])
    starts, edge = [], 0.9 / likelihood.data.w.spectrum.bound
    for slope in slopes:
        shares = model.shares(np.append(slope, 1.0), z)
        if shares.max() > 1e-6:
            limit = edge / shares.max()
            rho = np.clip(likelihood.least_squares_rho(shares), -limit, limit)
            starts.append(np.append(slope, rho))
    if not starts:
        raise ValueError(
            "The link is zero at every starting index. Use index_constant=True."
        )
    return np.array(starts)


def heterogeneous_ml(
    data: Data, plan: Search, endogenous: bool, robust: bool
) -> Estimate:
    data.w.require_factorisation()
    equation = z_equation(data, 1) if endogenous else None
    data.require_rows(data.regressors.k + data.z.k * endogenous + len(plan.names))
    likelihood = Likelihood(data, data.regressors, equation)
    z, back, starts = data.z.values, np.eye(len(plan.names)), plan.starts
    if isinstance(plan.model, IndexPsi):
        z, back = _standardise(plan.model, z)
        starts = _index_starts(plan.model, z, likelihood, plan.n_starts)
    assert starts is not None
    climber = _Climber(likelihood, plan.model, z)
    values = []
    for start in starts:
        if not climber.stable(start) or (point := climber.rough(start)) is None:
            raise ValueError(
                f"psi_start {start.tolist()} gives a psi that is not finite or lies "
                "outside the stable range of W."
            )
        values.append(-point.value)
    count = plan.n_starts if plan.starts is None else len(starts)
    peaks = []
    for start in starts[np.argsort(values, kind="stable")[:count]]:
        peak = maximise(climber.rough, start, 5e-2, min(plan.max_iter, 25))[0]
        peaks.append((replace(peak, extra=None), start))
    peaks.sort(key=lambda peak: -peak[0].value)

    distinct: list[Point] = []
    results = []
    for peak, start in peaks:
        # The stand-in ranks peaks to within a few units of log-likelihood.
        close = peak.value > peaks[0][0].value - 3
        if close and all(abs(peak.value - seen.value) > 1e-2 for seen in distinct):
            distinct.append(peak)
            results.append(climber.polish(peak.x, start, plan.max_iter))
    best, converged = max(results, key=lambda result: result[0].value)

    estimate = likelihood.estimate(
        plan.model, z, best, plan.names, converged=converged, robust=robust
    )
    det = best.extra[1]
    assert estimate.spatial_vm is not None
    chain = linalg.block_diag(np.eye(estimate.spatial.start), back)
    forth = np.linalg.inv(back)
    estimate = replace(
        estimate,
        betas=chain @ estimate.betas,
        vm=chain @ estimate.vm @ chain.T,
        spatial_vm=back @ estimate.spatial_vm @ back.T,
        determinant=replace(
            det,
            traces=det.traces @ forth,
            cross=forth.T @ det.cross @ forth,
            diagonal_slopes=det.diagonal_slopes @ forth,
        ),
        strength=z_strengths(data, equation, robust) if equation else (),
    )
    return with_implied(data, estimate)
