"""This transcribes the copula estimator, with the ranks' error in its variance."""

import numpy as np
from numpy.linalg import inv
from scipy import optimize, stats

from . import arrays, constant, lags, projector, spillover, stack


def scores(a):
    n = len(a)
    shares = (a[None] <= a[:, None]).mean(axis=1)
    return stats.norm.ppf(np.clip(shares, 1 / (2 * n), 1 - 1 / (2 * n)))


def rank_noise(a, v):
    r = (v[None, :] >= v[:, None]) @ (a / stats.norm.pdf(scores(v))[:, None]) / len(v)
    return r - r.mean(axis=0)


def fit(sample, method, z_in_x, se, inside=slice(None), w_lags=2):
    y, x, z, _, w = arrays(sample)
    # Observation weights scale the control, but its own regression is not weighted.
    _, ranked_x, ranked_z, _, _ = arrays(getattr(sample, "unscaled", sample))
    n, ones = len(y), constant(sample)[:, None]
    xs, zs = scores(ranked_x[:, inside]), scores(ranked_z)
    p, big_gamma = projector(xs), inv(xs.T @ xs) @ xs.T @ zs
    u = zs - xs @ big_gamma
    fixed = stack(ones, x, *([z] if z_in_x else []), ones * u)
    d, logll = stack(fixed, w @ y), None
    if method == "iv":
        fitted = projector(stack(fixed, *lags(w, fixed[:, 1:], w_lags))) @ d
        t = fitted @ inv(fitted.T @ fitted)
        betas = t.T @ y
        s2 = np.mean((y - d @ betas) ** 2)
        v0 = s2 * t.T @ t
    else:
        outside = np.eye(n) - projector(fixed)

        def score(rho):
            e = outside @ (y - rho * w @ y)
            return n * (w @ y) @ e / (e @ e) - np.trace(spillover(w, rho))

        rho = optimize.brentq(score, -0.9, 0.99, xtol=1e-14)
        betas = np.r_[np.linalg.pinv(fixed) @ (y - rho * w @ y), rho]
        e, g = y - d @ betas, spillover(w, rho)
        s2 = e @ e / n
        link = d.T @ e[:, None] / s2**2
        information = np.block([[d.T @ d / s2, link], [link.T, n / (2 * s2**2)]])
        information[-2, -2] += np.trace(g @ g)
        v0 = inv(information)[:-1, :-1]
        t = d @ v0 / s2
        logll = stats.norm.logpdf(e, scale=np.sqrt(s2)).sum()
        logll += np.linalg.slogdet(np.eye(n) - rho * w)[1]
    gamma, xi = betas[-1 - z.shape[1] : -1], u.T @ u / n
    if se == "paper":
        vm = v0 + (method == "iv") * (gamma @ xi @ gamma) * t.T @ p @ t
    else:
        t = ones * t
        rest, b = t - p @ t, inv(xs.T @ xs) @ xs.T @ t
        f = (p @ t) * (u @ gamma)[:, None]
        for g_l, z_l in zip(gamma, ranked_z.T, strict=True):
            f -= g_l * rank_noise(rest, z_l)
        for m, x_m in enumerate(ranked_x[:, inside].T):
            f += (big_gamma @ gamma)[m] * rank_noise(rest, x_m)
            f += rank_noise(np.outer(u @ gamma, b[m]), x_m)
        vm = v0 + f.T @ f
    sigma_v = np.sqrt(s2 + gamma @ xi @ gamma)
    return betas, vm, xi @ gamma / sigma_v, sigma_v, logll
