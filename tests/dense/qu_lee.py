"""This transcribes Qu and Lee's estimators, and the likelihood that EHSAR extends."""

import numpy as np
from numpy.linalg import inv, pinv
from scipy import linalg, optimize

from . import arrays, constant, jacobian, lags, projector, spillover, stack


class Model:
    def __init__(self, sample, z_in_x=False, degree=1, slx_lags=0):
        self.y, self.x, self.z, self.q, self.w = arrays(sample)
        self.n, self.h, self.degree = *self.z.shape, degree
        self.ones = ones = constant(sample)
        self.exogenous = stack(ones, self.x, *lags(self.w, self.x, slx_lags))
        self.x1 = stack(self.exogenous, self.z) if z_in_x else self.exogenous
        self.x2 = stack(ones, self.x, self.q)
        self.p = projector(self.x2)
        self.eps = self.z - self.p @ self.z
        self.wy = self.w @ self.y
        self.design = stack(self.x1, self.controls(self.eps), self.wy)
        higher = self.controls(self.eps)[:, self.h :]
        self.base = stack(self.exogenous[:, 1:], self.q, self.z, higher)
        self.k1, self.k = self.x1.shape[1], self.design.shape[1]

    def controls(self, eps):
        d = self.ones[:, None]
        return stack(*(d * (eps / d) ** m for m in range(1, self.degree + 1)))

    def instruments(self, w_lags):
        return stack(self.ones, self.base, *lags(self.w, self.base, w_lags))

    def pi(self, betas, robust=False):
        """Return the covariance of xi plus the first stage's error."""
        xi = self.y - self.design @ betas
        delta = betas[self.k1 : -1].reshape(self.degree, self.h)
        eps = self.eps / self.ones[:, None]
        slopes = sum((m + 1) * eps**m * delta[m] for m in range(self.degree))
        carriers = [np.diag(c) @ self.p for c in slopes.T]
        if robust:
            root = np.diag(xi) + sum(
                a * e for a, e in zip(carriers, self.eps.T, strict=True)
            )
            return root @ root.T
        carrier = np.hstack(carriers)
        sigma = np.kron(self.eps.T @ self.eps / self.n, np.eye(self.n))
        return xi @ xi / self.n * np.eye(self.n) + carrier @ sigma @ carrier.T

    def _solve(self, a, robust):
        t = inv(self.design.T @ a @ self.design) @ self.design.T @ a
        return t @ self.y, t @ self.pi(t @ self.y, robust) @ t.T

    def two_stage(self, w_lags=1, robust=False):
        return self._solve(projector(self.instruments(w_lags)), robust)

    def best(self, w_lags=1, robust=False):
        start = self.two_stage(w_lags)[0]
        q = stack(self.ones, self.base, spillover(self.w, start[-1]) @ self.base)
        weight = inv(self.pi(start))
        return self._solve(weight @ q @ pinv(q.T @ weight @ q) @ q.T @ weight, robust)

    def residuals(self, theta, psi=None):
        """theta holds the reported coefficients, then Gamma by column."""
        size = self.x2.shape[1] * self.h
        eps = self.z - self.x2 @ theta[-size:].reshape(self.h, -1).T
        fitted = stack(self.x1, self.controls(eps)) @ theta[: self.k - 1]
        psi = theta[self.k - 1] if psi is None else psi
        return self.y - psi * self.wy - fitted, eps

    def gmm(self, w_lags=1, robust=False):
        n, q = self.n, linalg.orth(self.instruments(w_lags))
        forms = [
            a - (np.diag(np.diag(a)) if robust else np.trace(a) / n * np.eye(n))
            for a in (self.w, self.w @ self.w)
        ]
        diagonals = stack(*map(np.diag, forms))

        def moments(theta):
            xi, eps = self.residuals(theta)
            return np.r_[
                [xi @ a @ xi for a in forms], q.T @ xi, (eps.T @ self.x2).ravel()
            ]

        def omega(theta):
            xi, eps = self.residuals(theta)
            s2 = np.mean(xi**2)
            s = np.diag(xi**2) if robust else s2 * np.eye(n)
            top = np.array(
                [[np.trace(s @ a @ s @ (b + b.T)) for a in forms] for b in forms]
            )
            if robust:
                rows = stack(q * xi[:, None], *(self.x2 * e[:, None] for e in eps.T))
                return linalg.block_diag(top, rows.T @ rows)
            top += (np.mean(xi**4) - 3 * s2**2) * diagonals.T @ diagonals
            skew = np.mean(xi**3) * diagonals.T @ q
            outcome = np.block([[top, skew], [skew.T, s2 * q.T @ q]])
            return linalg.block_diag(
                outcome, np.kron(eps.T @ eps / n, self.x2.T @ self.x2)
            )

        start = np.r_[self.two_stage(w_lags)[0], (pinv(self.x2) @ self.z).T.ravel()]
        root = linalg.cholesky(inv(omega(start)))
        tight = dict(xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point")
        found = optimize.least_squares(lambda t: root @ moments(t), start, **tight)
        slopes = jacobian(moments, found.x)
        return found.x, inv(slopes.T @ inv(omega(found.x)) @ slopes), 2 * found.cost

    def loglik(self, theta, psi=None):
        """Return equation (3.4), at the variances that maximise it."""
        xi, eps = self.residuals(theta, psi)
        psi, n = theta[self.k - 1] if psi is None else psi, self.n
        s = np.eye(n) - np.reshape(psi, (-1, 1)) * self.w
        sigma, s2 = eps.T @ eps / n, xi @ xi / n
        return (
            -n * (1 + self.h) / 2 * np.log(2 * np.pi)
            - n / 2 * np.log(s2 * np.linalg.det(sigma))
            + np.linalg.slogdet(s)[1]
            - np.trace(eps @ inv(sigma) @ eps.T) / 2
            - xi @ xi / (2 * s2)
        )

    def score_covariance(self, theta, psi_of):
        """Sum the units' scores, found by differences, and the form's cross term."""
        n = self.n
        xi, eps = self.residuals(theta, psi_of(theta))
        s2, precision = xi @ xi / n, inv(eps.T @ eps / n)

        def unit_terms(t):
            xi, eps = self.residuals(t, psi_of(t))
            return -(xi**2) / (2 * s2) - np.sum(eps @ precision * eps, axis=1) / 2

        slopes = jacobian(lambda t: psi_of(t) * np.ones(n), theta)
        forms = [d[:, None] * spillover(self.w, psi_of(theta)) for d in slopes.T]
        own = stack(*map(np.diag, forms))
        scores = (
            jacobian(unit_terms, theta) - own - np.outer(xi**2 / s2 - 1, own.mean(0))
        )
        cross = np.array([[np.sum(a * b.T) for a in forms] for b in forms])
        return scores.T @ scores + cross - own.T @ own
