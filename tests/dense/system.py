"""This transcribes both equations over time as one system, and common factors."""

import numpy as np
from numpy.linalg import inv, pinv

from . import arrays, constant, hessian, jacobian, projector, stack
from .panel import remover


def shift_of(sample):
    unit, period = (sample.y.index.get_level_values(j).to_numpy() for j in (0, 1))
    return 1.0 * ((unit[:, None] == unit) & (period[:, None] == period + 1))


class System:
    """This has one x and one z, with unit and period effects, and no q.

    theta is (beta, gamma, theta, phi, delta, rho, Gamma_x, b, c, a). With `m` it is
    (beta, gamma, theta, phi, delta, delta_M, rho, lambda, Gamma_x, b, c, a, kappa).
    """

    def __init__(self, sample, m=None):
        y, x, z, _, w = arrays(sample)
        unit, period = (sample.y.index.get_level_values(j).to_numpy() for j in (0, 1))
        keep = period > 0
        block = np.ix_(keep, keep)
        d = constant(sample)
        shift = d[:, None] * shift_of(sample) / d
        self.roots = d[keep]
        self.x = stack(x, shift @ y, shift @ w @ y, shift @ z)[keep]
        self.y = y[keep]
        self.z = z[keep, 0]
        self.w = w[block]
        self.shift = shift[block]
        self.has_m = m is not None
        self.m = m[block] if self.has_m else 0 * self.w
        # A row with no previous period has a dummy of its own.
        own_dummy = np.where(shift.any(axis=1), -1, np.arange(len(y)))
        self.q, self.df = remover(
            unit[keep], period[keep], own_dummy[keep], roots=self.roots
        )

    def named(self, theta):
        if not self.has_m:
            theta = np.insert(theta, [5, 6, 10], 0.0)
        return theta[:4], *theta[4:8], theta[8:12], theta[12]

    def residuals(self, theta, y, wy, x, z):
        """Return xi and eta before Q, which are linear in the columns."""
        beta, delta, delta_m, rho, lam, gamma, kappa = self.named(theta)
        eps = z - x @ gamma
        u = y - rho * wy - x @ beta
        lagged = self.m @ eps
        return (
            u - lam * self.m @ u - delta * eps - delta_m * lagged,
            eps - kappa * lagged,
        )

    def observed(self, theta):
        found = self.residuals(theta, self.y, self.w @ self.y, self.x, self.z)
        return [self.q @ each for each in found]

    def gaussian(self, theta):
        xi, eta = self.observed(theta)
        return -self.df / 2 * np.log((xi @ xi) * (eta @ eta))

    def slope_through_w(self):
        """Return how z moves Wy by changing W, for a model without m."""
        eta = self.q @ self.z - projector(self.q @ self.x) @ self.z
        links = self.w != 0
        equal = links / links.sum(axis=1, keepdims=True).clip(1)
        equal = self.roots[:, None] * equal / self.roots
        return eta @ (self.w - equal) @ self.y / (eta @ eta)

    def responses(self, theta, through_w):
        """Return how y, Wy, x's four columns and z respond to xi and to eta."""
        beta, delta, delta_m, rho, lam, gamma, kappa = self.named(theta)
        eye, zero, shift = np.eye(len(self.y)), 0 * self.w, self.shift
        system = np.block(
            [
                [eye - beta[1] * shift, -rho * eye - beta[2] * shift, -beta[3] * shift],
                [-self.w, eye, -through_w * eye],
                [-gamma[1] * shift, -gamma[2] * shift, eye - gamma[3] * shift],
            ]
        )
        to_u = inv(eye - lam * self.m)
        eps = inv(eye - kappa * self.m)
        control = to_u @ (delta * eye + delta_m * self.m) @ eps
        out = []
        for shock in ([to_u, zero, zero], [control, zero, eps]):
            y, wy, z = np.split(np.linalg.solve(system, np.vstack(shock)), 3)
            out.append(
                (y, wy, np.stack([zero, shift @ y, shift @ wy, shift @ z], -1), z)
            )
        return out

    def forms(self, theta, through_w):
        """Return F[p, e, f], the response to error f of residual e's slope in p."""
        responses = self.responses(theta, through_w)

        def residuals(at):
            return np.array([self.residuals(at, *each) for each in responses])

        steps = 1e-4 * np.eye(len(theta))
        slopes = [(residuals(theta - d) - residuals(theta + d)) / 2e-4 for d in steps]
        return np.swapaxes(slopes, 1, 2)

    def score(self, theta, through_w):
        means = np.einsum("ij,peeji->p", self.q, self.forms(theta, through_w))
        return jacobian(self.gaussian, theta) - means

    def variance(self, theta, through_w):
        """Return the sandwich covariance, for a model without m."""
        forms = self.q @ self.forms(theta, through_w)
        middle = -hessian(self.gaussian, theta)
        middle += np.einsum("pefij,qfeji->pq", forms, forms, optimize=True)
        # xi is bilinear in delta and Gamma, which puts a mean in the Hessian there.
        means = np.einsum("pii->p", forms[:4, 0, 0])
        middle[4, 6:] -= means
        middle[6:, 4] -= means
        bread = inv(jacobian(lambda at: self.score(at, through_w), theta, 1e-4))
        return bread @ middle @ bread.T

    def path(self, theta, periods):
        """Return each period's direct and total impacts of a lasting change in x."""
        beta, _, _, rho, _, gamma, _ = self.named(theta)
        eye = np.eye(len(self.y))
        inverse = inv(eye - rho * self.w)
        y = z = 0 * eye
        out = []
        for _ in range(periods + 1):
            x = np.stack([eye, y, self.w @ y, z], -1)
            y, z = inverse @ (x @ beta), x @ gamma
            out.append([y.trace(), y.sum()])
        return np.array(out) / len(eye)

    def long_run(self, theta):
        """Return the same in both equations' steady state."""
        beta, _, _, rho, _, gamma, _ = self.named(theta)
        eye = np.eye(len(self.y))
        system = np.block(
            [
                [(1 - beta[1]) * eye - (rho + beta[2]) * self.w, -beta[3] * eye],
                [-gamma[1] * eye - gamma[2] * self.w, (1 - gamma[3]) * eye],
            ]
        )
        y = np.linalg.solve(system, np.vstack([beta[0] * eye, gamma[0] * eye]))[
            : len(eye)
        ]
        return np.array([y.trace(), y.sum()]) / len(eye)


def with_factors(factors, loadings):
    """Return Q for rows by period and then unit, and its rank."""
    sides = [stack(np.ones(len(each)), each) for each in (factors, loadings)]
    q = np.kron(*(np.eye(len(each)) - projector(each) for each in sides))
    return q, round(np.trace(q))


def forward_instruments(v, periods):
    """Return backward deviations on the forward ones' rows, by period and unit."""
    forward = np.triu(np.ones((periods, periods)), 1)
    later = forward.sum(axis=1, keepdims=True)
    forward = np.sqrt(later / (later + 1)) * (np.eye(periods) - forward / later.clip(1))
    earlier = np.tril(np.ones((periods, periods)), -1)
    counts = earlier.sum(axis=1, keepdims=True)
    backward = (counts > 0) * (np.eye(periods) - earlier / counts.clip(1))
    return np.kron(forward.T @ backward, np.eye(len(v) // periods)) @ v


def two_stage(y, design, instruments):
    """Return the coefficients, and the matrix T that gives their error T'e."""
    weights = pinv(projector(instruments) @ design)
    return weights @ y, weights
