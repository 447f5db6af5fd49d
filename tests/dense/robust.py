"""This transcribes the robust scores, with every matrix formed."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy import optimize

from . import jacobian, projector, stack


def same(codes):
    codes = np.asarray(codes)
    return 1.0 * (codes[:, None] == codes)


def root_inverse(a):
    values, vectors = np.linalg.eigh(a)
    return vectors / np.sqrt(values) @ vectors.T


class Model:
    """theta holds the reported coefficients, then Gamma and any kappa.

    `k` marks the correlated pairs, and `filters_k` those of the filters. `lag` takes
    the spatial parameters to Phi. `factors` are absorbed; `crossed` are those of them
    whose groups lie in no one cluster. z is one column, or None. `roots` scales
    the dummies, in a sample that observation weights have scaled.
    """

    def __init__(
        self,
        y,
        x,
        z,
        x2,
        lag,
        p,
        k,
        *,
        m=None,
        factors=(),
        crossed=(),
        filters_k=None,
        roots=1.0,
    ):
        self.y, self.x, self.z, self.x2, self.lag, self.p = y, x, z, x2, lag, p
        self.k, self.m, self.identity = k, m, np.eye(len(y))
        self.filters_k = k if filters_k is None else filters_k
        self.q, self.d = self.identity, np.ones(len(y))
        roots = roots * self.d
        if factors:
            dummies = stack(*(pd.get_dummies(np.asarray(f)) for f in factors))
            self.q = self.identity - projector(roots[:, None] * dummies)
        for codes in crossed:
            self.d = self.d / np.sqrt(1 - roots**2 / (same(codes) @ roots**2))
        self.df, self.dependent = np.trace(self.q), int(m is not None)

    def split(self, theta):
        has_z = int(self.z is not None)
        sizes = [self.x.shape[1], has_z * (1 + self.dependent), self.p, self.dependent]
        return np.split(theta, np.cumsum([*sizes, has_z * self.x2.shape[1]]))

    def filter(self, value):
        return self.identity - value[0] * self.m if len(value) else self.identity

    def residuals(self, theta):
        """Return xi and, as a second column, eta."""
        beta, delta, spatial, lam, gamma, kappa = self.split(theta)
        u = self.y - self.lag(spatial) @ self.y - self.x @ beta
        xi = self.q @ self.filter(lam) @ u
        if self.z is None:
            return xi[:, None]
        eps = self.z - self.x2 @ gamma
        controls = stack(eps, self.m @ eps) if self.dependent else eps[:, None]
        return stack(xi - self.q @ controls @ delta, self.q @ self.filter(kappa) @ eps)

    def forms(self, theta):
        """Return each spatial parameter's A, residual and K, by its position."""
        _, _, spatial, lam, _, kappa = self.split(theta)
        places = self.split(np.arange(len(theta)))
        b, s = self.filter(lam), self.identity - self.lag(spatial)
        out = {}
        for place, step in zip(places[2], 1e-5 * np.eye(self.p), strict=True):
            slope = (self.lag(spatial + step) - self.lag(spatial - step)) / 2e-5
            out[place] = (self.q @ b @ slope @ inv(b @ s), 0, self.k)
        for column, (where, value) in enumerate([(places[3], lam), (places[5], kappa)]):
            for place in where:
                a = self.q @ self.m @ inv(self.filter(value))
                out[place] = (a, column, self.filters_k)
        return out

    def weights(self, theta):
        """Return the scores' weights on each residual, rows by parameters."""
        e = self.residuals(theta)
        slopes = -jacobian(lambda at: self.residuals(at).T.ravel(), theta)
        weights = slopes.reshape(e.shape[1], len(e), -1)
        for place, (a, column, k) in self.forms(theta).items():
            weights[column, :, place] -= self.d * ((a * k) @ (self.d * e[:, column]))
        return weights / ((e**2).sum(axis=0) / self.df)[:, None, None]

    def shortfalls(self, theta):
        out = np.zeros(len(theta))
        unexplained = self.identity - self.d[:, None] * self.q * self.d
        for place, (a, _, k) in self.forms(theta).items():
            out[place] = np.sum(a * k * unexplained)
        return out

    def sums(self, theta):
        return np.einsum("jip,ij->p", self.weights(theta), self.residuals(theta))

    def root(self, start):
        def score(theta):
            return self.sums(theta) - self.shortfalls(theta)

        return optimize.root(score, start, tol=1e-9).x

    def variance(self, theta, terms):
        """`terms` make up K: (its weights, the blocks for leverage, its inflation)."""
        e, weights = self.residuals(theta), self.weights(theta)
        reported = sum(map(len, self.split(theta)[:4]))
        hats = [projector(weights[0][:, :reported]), projector(self.q @ self.x2)]
        middle = np.zeros((len(theta),) * 2)
        for k, blocks, inflation in terms:
            shares = 0
            for hat, w, residual in zip(hats, weights, e.T, strict=False):
                corrected = root_inverse(self.identity - hat * blocks) @ residual
                shares = shares + w * corrected[:, None]
            middle += inflation * shares.T @ k @ shares
        kernel = sum(term[0] for term in terms)
        forms = {
            place: (a * (1 - self.k), column)
            for place, (a, column, k) in self.forms(theta).items()
            if k is self.k
        }
        for p, (a, column) in forms.items():
            scaled = (
                self.d * e[:, column] / np.sqrt((e[:, column] ** 2).sum() / self.df)
            )
            outer = np.outer(scaled, scaled)
            for r in [r for r in forms if forms[r][1] == column]:
                middle[p, r] += np.trace(
                    (outer * a) @ kernel @ (outer * forms[r][0]) @ kernel
                )
        bread = inv(jacobian(self.sums, theta, 1e-4))
        return bread @ middle @ bread.T
