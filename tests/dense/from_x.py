"""This transcribes the test of rho from x alone, as docs/interval_from_x.md has it."""

import numpy as np
from numpy.linalg import inv, lstsq, matrix_power, matrix_rank, pinv
from scipy import linalg

from . import projector, stack


def kernel(m, radius, members):
    """Return the overlaps of the clusters' neighbourhoods, for all pairs of rows."""
    near = matrix_power(np.eye(len(m)) + (m != 0), radius) > 0
    near = 1.0 * (members.T @ near @ members > 0)
    sizes = near.sum(axis=1)
    return members @ (near @ near.T / np.sqrt(np.outer(sizes, sizes))) @ members.T


def radius_for(m, h, members):
    def smoothness(radius):
        return h @ kernel(m, radius, np.eye(len(h))) @ h

    radius = 0
    while (h @ h) ** 2 >= 12 * (h**2 @ kernel(m, radius + 1, members) @ h**2):
        if radius and smoothness(radius + 1) <= max(1.3 * smoothness(radius), h @ h):
            break
        radius += 1
    return radius


def statistic(
    rho, y, x, w, m, rho_hat, lam_hat=None, *, others=(), control=None, w_iv=None,
    effects=None, clusters=None, shift=None, time_lags=(), roots=None,
):  # fmt: skip
    """Return F, its degrees of freedom, and the radius. W and M are row-standardised.

    `control` is (C, X2, eps, delta, delta_M, kappa) for one z. `effects` and `clusters`
    are dummies, and every effect but the periods' must lie within a cluster.
    """
    n, identity = len(y), np.eye(len(y))
    d = identity if roots is None else np.diag(roots)
    lam = 0 if lam_hat is None else lam_hat + 0.6 * (1 - lam_hat)
    fitted_filter = identity - (lam_hat or 0) * m
    own = identity if effects is None else identity - projector(d @ effects)
    within = own
    if effects is not None and lam_hat is not None:
        within = identity - projector(d @ stack(effects, m @ effects))
    b = within @ d @ (identity - lam * m)

    guess = np.clip(rho_hat, 0, 0.9)
    beta = lstsq(b @ stack(x, *time_lags), b @ (y - guess * w @ y), rcond=None)[0]
    mean = inv(d) @ own @ d @ x @ beta[: x.shape[1]]
    mean -= np.average(mean, weights=np.diag(d) ** 2)
    lag = w if w_iv is None else w_iv
    of_y = inv(identity - guess * lag) @ mean

    controls = [] if control is None else [inv(fitted_filter) @ control[0]]
    design = b @ stack(x, *others, *controls, *time_lags)
    earlier = [] if shift is None else [shift @ of_y, shift @ lag @ of_y]
    instruments = b @ stack(x, *others, *controls, *earlier)
    maker = identity - design @ pinv(instruments.T @ design, 1e-11) @ instruments.T
    h, e = maker.T @ b @ lag @ of_y, maker @ b @ (y - rho * w @ y)

    members = identity if clusters is None else clusters
    same = members @ members.T
    scores = h * (linalg.sqrtm(inv(identity - same * projector(instruments))).real @ e)
    if control is not None:
        _, x2, eps, delta, delta_m, kappa = control
        moved = b @ inv(fitted_filter) @ (delta * identity + delta_m * m) @ x2
        z_filter = d @ (identity - kappa * m)
        scores += (h @ moved @ pinv(d @ x2) @ d @ inv(z_filter)) * (z_filter @ eps)

    radius = radius_for(m, h, members)
    k = kernel(m, radius, members)
    nested = 0 if effects is None else members.shape[1]
    variance = max(scores @ same @ scores, scores @ k @ scores)
    variance *= (n - nested) / matrix_rank(within, 1e-8)
    return (h @ e) ** 2 / variance, (h @ h) ** 2 / (h**2 @ k @ h**2), radius
