"""Qu and Lee's two-step optimal GMM, joint with the z equation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._data import Data
from .._linalg.basis import symmetric_inverse
from .._linalg.operator import product
from .._linalg.quadratic import QuadraticForms, symmetric_part
from .._typing import Array
from .control_iv import first_step, with_implied
from .estimate import Estimate
from .joint import Joint
from .newton import Point, maximise


@dataclass(frozen=True, kw_only=True)
class GMMEstimate(Estimate):
    start: Estimate
    j: float
    j_df: int


def _moment_covariance(
    forms: QuadraticForms, q: Array, q_z: Array, xi: Array, eps: Array, robust: bool
) -> Array:
    """Of the quadratic moments, q'xi and each q_z'eps, in that order."""
    n, squares = len(xi), xi * xi
    if robust:
        rows = np.hstack([q * xi[:, None], *(q_z * e[:, None] for e in eps.T)])
        return linalg.block_diag(forms.covariance(squares), rows.T @ rows)
    sig2 = squares.mean()
    out = linalg.block_diag(
        forms.covariance(np.full(n, sig2), squares.var()),
        sig2 * np.eye(q.shape[1]),
        np.kron(eps.T @ eps / n, np.eye(q_z.shape[1])),
    )
    skew = (squares @ xi / n) * forms.diagonal.T @ q
    linear = slice(forms.count, forms.count + q.shape[1])
    out[: forms.count, linear], out[linear, : forms.count] = skew, skew.T
    return out


def optimal_gmm(data: Data, degree: int, w_lags: int, robust: bool) -> Estimate:
    start, equation = first_step(data, degree, w_lags, robust)
    assert start.instruments is not None
    joint, q = Joint(data.regressors, equation, degree), start.instruments.basis.q
    rows, w = joint.rows, data.w.matrix
    forms = QuadraticForms(
        [symmetric_part(w), symmetric_part(product(w, w))], hollow=robust
    )
    raw = np.column_stack([data.y, data.wy.values])
    removed = rows.x.T @ raw
    y, wy = (raw - rows.x @ removed).T
    z_jacobian = np.eye(joint.size + 1)[joint.move]

    def weight_at(xi: Array, eps: Array) -> Array:
        covariance = _moment_covariance(forms, q, rows.q, xi, eps, robust)
        weight = symmetric_inverse(covariance)
        if np.isnan(weight).any():
            # A unit that a dummy fits exactly has no residual, so its moment has
            # no robust variance. A ridge keeps that moment, as a constraint.
            plain = _moment_covariance(forms, q, rows.q, xi, eps, False)
            weight = symmetric_inverse(covariance + 1e-8 * np.diag(plain.diagonal()))
        return weight

    def objective(x: Array) -> Point:
        xi, eps, jacobian = joint.evaluate(rows, x[:-1], y - x[-1] * wy, wy[:, None])
        images = np.column_stack(forms.apply(xi))
        moments = np.concatenate([xi @ images, xi @ q, -x[joint.move]])
        slopes = np.vstack([2 * images.T @ jacobian, q.T @ jacobian, z_jacobian])
        pull = weight @ moments
        value, hessian = -0.5 * moments @ pull, -slopes.T @ weight @ slopes
        return Point(x, value, slopes.T @ pull, hessian, (xi, eps, slopes))

    weight = weight_at(start.xi, rows.e)
    initial = np.zeros(joint.size + 1)
    initial[joint.delta] = start.betas[start.controls] * np.concatenate(
        [joint.scale**m for m in range(1, degree + 1)]
    )
    initial[-1] = start.betas[-1]
    initial[: joint.delta.start] = -rows.x.T @ start.u
    best, converged = maximise(objective, initial, 1e-7, max_iter=300)

    xi, eps, slopes = best.extra
    vm = symmetric_inverse(slopes.T @ weight_at(xi, eps) @ slopes)
    removed[:, 0] -= best.x[-1] * removed[:, 1]
    betas, vm, first_stage = joint.in_user_units(best.x[:-1], best.x[-1:], vm, removed)
    k = data.regressors.k
    u = data.y - data.regressors.values @ betas[:k] - betas[-1] * raw[:, 1]
    changed = replace(
        start,
        betas=betas,
        vm=vm,
        u=u,
        xi=xi,
        first_stage=first_stage,
        converged=converged,
    )
    estimate = GMMEstimate(
        **vars(changed),
        start=start,
        j=-2 * best.value,
        j_df=len(slopes) - len(best.x),
    )
    return with_implied(data, estimate)
