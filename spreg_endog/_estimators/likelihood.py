"""The likelihood of y = diag(psi) W y + X beta + C delta + xi, with z's if asked.

The variances are concentrated out, and the log-determinant comes from outside.
"""

from dataclasses import dataclass

import numpy as np

from .._data import Columns, Data
from .._linalg.basis import combine, orthonormal, r_factor, symmetric_inverse
from .._typing import Array
from .control import ZEquation
from .estimate import Determinant, Estimate
from .joint import Joint, Rows
from .newton import Point, maximise
from .psi import Psi


@dataclass(frozen=True)
class Profile:
    """The best linear parameters for one theta, without the log-determinant."""

    theta: Array
    inner: Point
    removed: Array
    converged: bool
    psi: float | Array
    psi_jacobian: Array
    xi: Array


class Likelihood:
    def __init__(
        self,
        data: Data,
        regressors: Columns,
        equation: ZEquation | None = None,
        degree: int = 1,
    ) -> None:
        self.data, self.n = data, data.n
        self.joint = Joint(regressors, equation, degree)
        self.wy = data.wy.values[:, 0]
        rows = self.joint.rows
        self.span = rows.x
        if equation is not None:
            self.span = orthonormal(np.hstack([rows.x, rows.q, rows.e])).q
        self.rotated = [self.span.T @ part for part in (rows.x, rows.q, rows.e)]
        self.cross = rows.e.T @ rows.e
        h = self.joint.h
        self.constant = -self.n * (
            (1 + h) / 2 * (1 + np.log(2 * np.pi)) + np.log(self.joint.scale).sum()
        )
        left = self.wy - self.span @ (self.span.T @ self.wy)
        if np.linalg.norm(left) < 1e-10 * np.linalg.norm(self.wy):
            raise ValueError(
                "Wy is a combination of the other variables, so rho is not identified."
            )

    def least_squares_rho(self, weights: float | Array = 1.0) -> float:
        """The coefficient on `weights` times Wy, ignoring its endogeneity."""
        lag = weights * self.wy
        lag = lag - self.span @ (self.span.T @ lag)
        return float(lag @ self.data.y / (lag @ lag or 1.0))

    def _point(self, rows: Rows, linear: Array, columns: Array) -> Point:
        """Value, gradient and Hessian in (b, delta, B, theta), psi taken as linear."""
        joint, n = self.joint, self.n
        xi, eps, jacobian = joint.evaluate(rows, linear, columns[:, 0], columns[:, 1:])
        sig2 = xi @ xi / n
        gradient = jacobian.T @ xi / sig2
        hessian = np.outer(gradient, gradient * (2 / n)) - jacobian.T @ jacobian / sig2
        value = self.constant - n / 2 * np.log(sig2)
        if joint.h:
            own = slice(joint.size)
            hessian[own, own] += joint.curvature(rows, linear, eps, xi) / sig2
            move = joint.moves(linear)
            total = self.cross + move.T @ move
            inverse = np.linalg.inv(total)
            pulled = move @ inverse
            value -= n / 2 * np.linalg.slogdet(total / n)[1]
            gradient[joint.move] -= n * pulled.T.ravel()
            bend = np.einsum(
                "lm,ab->lamb", inverse, np.eye(len(move)) - pulled @ move.T
            )
            bend -= np.einsum("am,bl->lamb", pulled, pulled)
            hessian[joint.move, joint.move] -= n * bend.reshape(move.size, move.size)
        return Point(linear, float(value), gradient, hessian)

    def _columns(self, psi: float | Array, psi_jacobian: Array) -> Array:
        """The target y - psi Wy, then the spatial regressors."""
        columns = np.empty((self.n, 1 + psi_jacobian.shape[1]), order="F")
        columns[:, 0] = self.data.y - psi * self.wy
        np.multiply(psi_jacobian, self.wy[:, None], out=columns[:, 1:])
        return columns

    def profile(
        self, model: Psi, theta: Array, z: Array, tolerance: float = 1e-8
    ) -> Profile:
        psi, psi_jacobian = model.values(theta, z), model.jacobian(theta, z)
        joint, columns = self.joint, self._columns(psi, psi_jacobian)
        rows = joint.rows
        if joint.degree == 1:
            # Everything is linear in the data, so a few rotated rows stand for all.
            inside = self.span.T @ columns
            columns -= combine(self.span, inside)
            outside, target = r_factor(columns), columns[:, 0]
            columns = np.vstack([inside, outside])
            pad = np.zeros((len(outside), max(part.shape[1] for part in self.rotated)))
            rows = Rows(*(np.vstack([a, pad[:, : a.shape[1]]]) for a in self.rotated))
        removed = rows.x.T @ columns
        columns -= rows.x @ removed
        own = slice(joint.size)

        def objective(linear: Array) -> Point:
            full = self._point(rows, linear, columns)
            inner = (full.gradient[own], full.hessian[own, own])
            return Point(linear, full.value, *inner, extra=full)

        best, converged = maximise(
            objective, joint.start(rows, columns[:, 0]), tolerance
        )
        xi = joint.evaluate(rows, best.x, columns[:, 0], columns[:, 1:])[0]
        if joint.degree == 1:
            xi = target + self.span @ xi[: self.span.shape[1]]
        return Profile(theta, best.extra, removed, converged, psi, psi_jacobian, xi)

    def hessian(self, model: Psi, z: Array, at: Profile, det: Determinant) -> Array:
        """The observed Hessian in all parameters."""
        weights = at.xi * self.wy * (self.n / (at.xi @ at.xi))
        if det.diagonal is not None:
            weights -= det.diagonal
        hessian, tail = at.inner.hessian.copy(), slice(self.joint.size, None)
        hessian[tail, tail] += model.curvature(at.theta, z, weights) - det.cross
        return hessian

    def concentrated(
        self, model: Psi, z: Array, at: Profile, det: Determinant
    ) -> Point:
        """The log-likelihood as a function of theta alone."""
        size, full = self.joint.size, self.hessian(model, z, at, det)
        link, hessian = full[:size, size:], full[size:, size:]
        if size:
            scale = np.sqrt(np.abs(full.diagonal()[:size, None]))
            inner = full[:size, :size] / (scale * scale.T)
            hessian = hessian - (link / scale).T @ np.linalg.solve(inner, link / scale)
        gradient = at.inner.gradient[size:] - det.traces
        return Point(at.theta, at.inner.value + det.value, gradient, hessian, (at, det))

    def score_covariance(self, at: Profile, det: Determinant) -> Array:
        """Of the score, whatever the errors' distribution.

        The outer product of each unit's terms, plus the covariance between units
        that the spatial lag creates.
        """
        assert det.diagonal is not None
        joint, rows = self.joint, self.joint.rows
        columns = self._columns(at.psi, at.psi_jacobian) - rows.x @ at.removed
        xi, eps, scores = joint.evaluate(
            rows, at.inner.x, columns[:, 0], columns[:, 1:]
        )
        sig2, tail = xi @ xi / self.n, slice(joint.size, None)
        scores *= (xi / sig2)[:, None]
        own = at.psi_jacobian * det.diagonal[:, None]
        scores[:, tail] -= own + np.outer(xi * xi / sig2 - 1, det.traces / self.n)
        if joint.h:
            pulled = eps @ np.linalg.inv(eps.T @ eps / self.n)
            scores[:, joint.move] += np.hstack([rows.q * e[:, None] for e in pulled.T])
        out = scores.T @ scores
        out[tail, tail] += det.cross - own.T @ own
        return out

    def estimate(
        self,
        model: Psi,
        z: Array,
        best: Point,
        names: tuple[str, ...],
        *,
        converged: bool,
        robust: bool,
    ) -> Estimate:
        at, det = best.extra
        vm = symmetric_inverse(-self.hessian(model, z, at, det))
        spatial_vm = vm[self.joint.size :, self.joint.size :]
        if robust:
            vm = vm @ self.score_covariance(at, det) @ vm
        joint, k = self.joint, self.data.regressors.k
        betas, vm, first_stage = joint.in_user_units(
            at.inner.x, at.theta, vm, at.removed
        )
        return Estimate(
            betas,
            vm,
            joint.names + names,
            u=self.data.y - at.psi * self.wy - self.data.regressors.values @ betas[:k],
            xi=at.xi,
            k_regressors=k,
            k_controls=len(joint.names) - k,
            psi_model=model,
            converged=converged and at.converged,
            first_stage=first_stage,
            redundant=joint.equation.redundant if joint.equation else (),
            logll=best.value,
            determinant=det,
            spatial_vm=spatial_vm,
            equation=joint.equation,
        )
