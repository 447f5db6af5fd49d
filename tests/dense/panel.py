"""This transcribes fixed effects as dense dummies, and the recentred score."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy import optimize

from . import arrays, constant, jacobian, projector, stack


def remover(*factors, roots=1.0):
    """Return Q, and its rank."""
    dummies = stack(
        *(pd.get_dummies(np.asarray(each)).to_numpy(float) for each in factors)
    )
    q = np.eye(len(dummies)) - projector(np.reshape(roots, (-1, 1)) * dummies)
    return q, round(np.trace(q))


class Model:
    """theta holds the reported coefficients, then Gamma. There is one z."""

    def __init__(self, sample, factors, time_lag=False):
        y, x, z, q, w = arrays(sample)
        d = constant(sample)
        self.lags, self.shifts, keep = np.empty((len(y), 0)), [], np.ones(len(y), bool)
        if time_lag:
            unit, period = (
                sample.y.index.get_level_values(j).to_numpy() for j in (0, 1)
            )
            follows = (unit[:, None] == unit) & (period[:, None] == period + 1)
            shift = d[:, None] * follows / d
            keep, self.lags = period > 0, stack(shift @ y, shift @ w @ y)
            self.shifts = [a[np.ix_(keep, keep)] for a in (shift, shift @ w)]
        self.y, self.z, self.w = y[keep], z[keep, 0], w[np.ix_(keep, keep)]
        self.x, self.x2 = stack(x, self.lags)[keep], stack(x, q)[keep]
        factors = [np.asarray(each)[keep] for each in factors]
        self.q, self.df = remover(*factors, roots=d[keep])
        self.k, self.psi_of, self.p = self.x.shape[1], lambda t: t[0] + 0 * self.z, 1

    def feedback(self, theta):
        """Return A S^-1 for each spatial or time coefficient, by its position."""
        own, k = theta[self.k + 1 : self.k + 1 + self.p], self.k
        s = np.eye(len(self.y)) - self.psi_of(own)[:, None] * self.w
        matrices = {
            k + 1 + j: d[:, None] * self.w
            for j, d in enumerate(jacobian(self.psi_of, own).T)
        }
        for place, a in enumerate(self.shifts, k - len(self.shifts)):
            s, matrices[place] = s - theta[place] * a, a
        return {place: a @ inv(s) for place, a in matrices.items()}

    def gaussian(self, theta):
        """Return the likelihood with dummies, less its log-determinant."""
        beta, delta, own, gamma = np.split(theta, np.cumsum([self.k, 1, self.p]))
        eps = self.q @ (self.z - self.x2 @ gamma)
        xi = (
            self.q @ (self.y - self.psi_of(own) * (self.w @ self.y) - self.x @ beta)
            - delta * eps
        )
        return -self.df / 2 * np.log((xi @ xi) * (eps @ eps))

    def score(self, theta):
        out = jacobian(self.gaussian, theta)
        for place, f in self.feedback(theta).items():
            out[place] -= np.sum(self.q * f.T)
        return out

    def root(self, start):
        return optimize.root(self.score, start, tol=1e-10).x

    def variance(self, theta, sandwich=False):
        slope = -jacobian(self.score, theta, 1e-4)
        if not sandwich:
            return inv((slope + slope.T) / 2)
        middle = -jacobian(lambda t: jacobian(self.gaussian, t), theta, 1e-4)
        forms = {place: self.q @ f for place, f in self.feedback(theta).items()}
        for j, a in forms.items():
            for k, b in forms.items():
                middle[j, k] += np.sum(a * b.T)
        return inv(slope) @ middle @ inv(slope).T
