"""This transcribes the control models with a spatially dependent error and z."""

import numpy as np
from numpy.linalg import inv, pinv, slogdet
from scipy import linalg, optimize, stats

from . import arrays, constant, jacobian, lags, projector, spillover, stack
from .lin_song import scores


def links(w):
    return (w != 0) / (w != 0).sum(axis=1, keepdims=True)


class Model:
    """theta holds the reported coefficients, then Gamma by column, then kappa."""

    def __init__(
        self, sample, m=None, error_lag=True, z_lag=True, z_in_x=False, slx_lags=0
    ):
        self.y, self.x, self.z, self.q, self.w = arrays(sample)
        self.m = links(self.w) if m is None else m
        (self.n, self.h), self.error_lag, self.z_lag = self.z.shape, error_lag, z_lag
        self.ones = constant(sample)
        self.exogenous = stack(self.ones, self.x, *lags(self.w, self.x, slx_lags))
        self.x1 = stack(self.exogenous, self.z) if z_in_x else self.exogenous
        self.x2, self.target = stack(self.ones, self.x, self.q), self.z
        self.k1 = self.x1.shape[1]
        self.k2 = self.k1 + self.h * (1 + z_lag)
        # From psi's parameters to one coefficient a unit.
        self.psi_of, self.p = (lambda t: t[0] * np.ones(self.n)), 1

    def r(self, value):
        return np.eye(self.n) - value * self.m

    def controls(self, eps):
        return stack(eps, self.m @ eps) if self.z_lag else eps

    def unpack(self, theta):
        ends = np.cumsum(
            [
                self.k1,
                self.k2 - self.k1,
                self.p,
                self.error_lag,
                self.x2.shape[1] * self.h,
            ]
        )
        beta, delta, psi, lam, gamma, kappa = np.split(theta, ends)
        kappa = kappa if len(kappa) else np.zeros(self.h)
        return (
            beta,
            delta,
            self.psi_of(psi),
            lam.sum(),
            gamma.reshape(self.h, -1).T,
            kappa,
        )

    def residuals(self, theta):
        beta, delta, psi, lam, gamma, kappa = self.unpack(theta)
        eps = self.target - self.x2 @ gamma
        u = self.y - psi * (self.w @ self.y) - self.x1 @ beta
        xi = u - lam * self.m @ u - self.controls(eps) @ delta
        return xi, eps, eps - self.m @ eps * kappa

    def conditional_loglik(self, theta):
        _, _, psi, lam, _, _ = self.unpack(theta)
        xi = self.residuals(theta)[0]
        value = stats.norm.logpdf(xi, scale=np.mean(xi**2) ** 0.5).sum()
        return (
            value
            + slogdet(np.eye(self.n) - psi[:, None] * self.w)[1]
            + slogdet(self.r(lam))[1]
        )

    def loglik(self, theta):
        eta, n = self.residuals(theta)[2], self.n
        of_z = -n / 2 * (self.h * (1 + np.log(2 * np.pi)) + slogdet(eta.T @ eta / n)[1])
        of_z += sum(slogdet(self.r(k))[1] for k in self.unpack(theta)[5] if k)
        return self.conditional_loglik(theta) + of_z

    def score_covariance(self, theta):
        """Sum the units' scores, found by differences, and the forms' cross terms."""
        n, (xi, _, eta), (_, _, psi, lam, _, kappa) = (
            self.n,
            self.residuals(theta),
            self.unpack(theta),
        )
        s2, precision = xi @ xi / n, inv(eta.T @ eta / n)

        def unit_terms(t):
            xi, _, eta = self.residuals(t)
            return -(xi**2) / (2 * s2) - np.sum(eta @ precision * eta, axis=1) / 2

        r, g = self.r(lam), spillover(self.w, psi)
        slopes = jacobian(lambda t: self.unpack(t)[2], theta)
        # For each quadratic score: its place, its matrix, and which shock it is in.
        forms = [
            (j, r @ (slopes[:, [j]] * g) @ inv(r), -1)
            for j in self.k2 + np.arange(self.p)
        ]
        forms += [(self.k2 + self.p, self.m @ inv(r), -1)] * self.error_lag
        for j in range(self.h * self.z_lag):
            forms.append((len(theta) - self.h + j, self.m @ inv(self.r(kappa[j])), j))
        squares, units = (
            stack(eta @ precision * eta, xi**2 / s2),
            jacobian(unit_terms, theta),
        )
        between = np.zeros((len(theta),) * 2)
        for j, a, shock in forms:
            units[:, j] -= np.diag(a) + (squares[:, shock] - 1) * np.trace(a) / n
            for k, b, other in forms:
                between[j, k] = (shock == other) * np.sum(a * b.T) - np.diag(
                    a
                ) @ np.diag(b)
        return units.T @ units + between

    def instruments(self, sources=None):
        base = stack(self.exogenous[:, 1:], *(sources or (self.q, self.z)))
        m, w = self.m, self.w
        return stack(
            self.ones,
            *(a @ base for a in (np.eye(self.n), w, m, m @ m, m @ w, w @ m)),
        )

    def hollow(self):
        square = self.m.T @ self.m
        return [square - np.diag(np.diag(square)), (self.m + self.m.T) / 2]

    def gm_kappa(self, eps):
        forms, p = self.hollow(), projector(self.x2)

        def solve(weight, shift):
            def criterion(k):
                e = eps - k * self.m @ eps
                g = np.array([e @ a @ e for a in forms]) + shift
                return g @ weight @ g

            near = min(np.linspace(-0.9, 0.99, 40), key=criterion)
            return optimize.minimize_scalar(criterion, (near - 0.01, near), tol=1e-12).x

        s = (self.r(solve(np.eye(2), 0)) @ eps) ** 2
        psi = np.array([[2 * s @ (a * b) @ s for a in forms] for b in forms])
        return solve(inv(psi), s.mean() * np.array([np.trace(a @ p) for a in forms]))

    def two_stage(self, lam, robust, h=None, weight=None):
        """Return the coefficients at a lambda, their variance, and lambda's move."""
        n, p, m = self.n, projector(self.x2), self.m
        eps, r = self.target - p @ self.target, self.r(lam)
        kappa = [self.gm_kappa(e) * self.z_lag for e in eps.T]
        eta, h = eps - m @ eps * kappa, self.instruments() if h is None else h
        d = stack(r @ self.x1, self.controls(eps), r @ self.w @ self.y)
        weight = np.eye(n) if weight is None else weight
        a = weight @ h @ pinv(h.T @ weight @ h, 1e-13) @ h.T @ weight
        t = a @ d @ inv(d.T @ a @ d)
        b = t.T @ r @ self.y
        xi, delta = r @ self.y - d @ b, b[self.k1 : self.k2].reshape(-1, self.h)
        # The first stage's error in the outcome equation is the sum of these times eta.
        carriers = [
            (delta[0, j] * np.eye(n) + self.z_lag * delta[-1, j] * m)
            @ p
            @ inv(self.r(kappa[j]))
            for j in range(self.h)
        ]
        whole = np.hstack(carriers)
        pi = (
            xi @ xi / n * np.eye(n)
            + whole @ np.kron(eta.T @ eta / n, np.eye(n)) @ whole.T
        )
        root = np.diag(xi) + sum(c * e for c, e in zip(carriers, eta.T, strict=True))

        def covariance_of(linear, quadratic):
            if robust:
                rows = root.T @ linear + quadratic * xi[:, None]
                return rows.T @ rows
            return linear.T @ pi @ linear + xi @ xi / n * quadratic.T @ quadratic

        if not self.error_lag:
            return b, covariance_of(t, 0 * t), 0.0, pi
        forms, mu = (
            self.hollow(),
            m @ (self.y - self.x1 @ b[: self.k1] - b[-1] * self.w @ self.y),
        )
        images = stack(*(f @ xi for f in forms))
        g = xi @ images + np.mean(xi**2) * np.array(
            [np.trace(f @ projector(t)) for f in forms]
        )
        slope, linear = 2 * images.T @ (mu - d @ t.T @ mu), -2 * t @ d.T @ images
        row = inv(covariance_of(linear, 2**0.5 * images)) @ slope
        row /= row @ slope
        chain = np.r_[-t.T @ mu, 1]
        vm = covariance_of(
            stack(t, np.zeros(n)) + np.outer(linear @ row, chain),
            np.outer(2**0.5 * images @ row, chain),
        )
        return np.r_[b, lam], vm, row @ g, pi

    def gmm(self, start, kappa):
        """Fit GMM under equal variances, from the 2SIV estimate."""
        n, q = self.n, linalg.orth(self.instruments(), 1e-11)
        weights = [self.w, self.m][: 1 + self.error_lag]
        forms = [a - np.trace(a) / n * np.eye(n) for w in weights for a in (w, w @ w)]
        diagonals = stack(*map(np.diag, forms))
        roots = np.hstack([inv(self.r(k)).T @ self.x2 for k in kappa])

        def moments(theta):
            xi, eps, _ = self.residuals(theta)
            return np.r_[
                [xi @ a @ xi for a in forms], q.T @ xi, (eps.T @ self.x2).ravel()
            ]

        def omega(theta):
            xi, eps, _ = self.residuals(theta)
            s2, eta = np.mean(xi**2), eps - self.m @ eps * kappa
            top = s2**2 * np.array(
                [[np.trace(a @ (b + b.T)) for a in forms] for b in forms]
            )
            top += (np.mean(xi**4) - 3 * s2**2) * diagonals.T @ diagonals
            skew = np.mean(xi**3) * diagonals.T @ q
            of_z = np.kron(eta.T @ eta / n, np.ones((self.x2.shape[1],) * 2)) * (
                roots.T @ roots
            )
            return linalg.block_diag(
                np.block([[top, skew], [skew.T, s2 * q.T @ q]]), of_z
            )

        start = np.r_[start, (pinv(self.x2) @ self.z).T.ravel()]
        root = linalg.cholesky(inv(omega(start)))
        tight = dict(xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point")
        found = optimize.least_squares(lambda t: root @ moments(t), start, **tight).x
        slopes = jacobian(moments, found)
        return found, inv(slopes.T @ inv(omega(found)) @ slopes)

    def as_copula(self):
        self.x2, self.target = scores(self.x), scores(self.z)
        return self
