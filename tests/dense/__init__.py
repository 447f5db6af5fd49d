"""These plain n by n transcriptions of the papers share no code with the package."""

import numpy as np
from numpy.linalg import inv, matrix_power, pinv


def full(w):
    return w.sparse.toarray()


def arrays(sample):
    """Return y, x, z, q and W, with an absent part as zero columns."""
    n = len(sample.y)
    parts = [
        np.empty((n, 0)) if part is None else part.to_numpy()
        for part in (sample.x, sample.z, sample.q)
    ]
    return sample.y.to_numpy(), *parts, full(sample.w)


def constant(sample):
    """Return the constant, which is scaled like the rest of a weighted sample."""
    return getattr(sample, "roots", np.ones(len(sample.y)))


def stack(*parts):
    return np.column_stack(parts)


def projector(a):
    return a @ pinv(a, 1e-11)


def lags(w, a, orders):
    return [matrix_power(w, order) @ a for order in range(1, orders + 1)]


def spillover(w, psi):
    return w @ inv(np.eye(len(w)) - np.reshape(psi, (-1, 1)) * w)


def jacobian(function, x, step=1e-5):
    moves = step * np.eye(len(x))
    rows = [(function(x + d) - function(x - d)) / (2 * step) for d in moves]
    return np.array(rows).T


def hessian(function, x, step=2e-4):
    return jacobian(lambda at: jacobian(function, at, step), x, step)


def errors(vm):
    return np.sqrt(np.diag(vm))
