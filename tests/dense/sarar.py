"""This transcribes Kelejian and Prucha's and Jin and Lee's estimators."""

import numpy as np
from numpy import trace as tr
from numpy.linalg import inv
from scipy import linalg, optimize

from . import arrays, constant, jacobian, lags, projector, spillover, stack


def argmin(criterion):
    grid = np.linspace(-1.2, 0.99, 60)
    near = grid[np.argmin([criterion(v) for v in grid])]
    # A complex step gives the exact slope of a polynomial.
    return optimize.brentq(
        lambda v: criterion(v + 1e-30j).imag, near - 0.05, near + 0.05, xtol=1e-14
    )


def kelejian_prucha(sample, m, step1c, rounds, further=(), exogenous=None):
    """`further` matrices lag y too. The `exogenous` ones lag the instruments."""
    y, x, yend, q, w = arrays(sample)
    n, base = len(y), stack(x, q)
    z = stack(constant(sample), x, yend, *(a @ y for a in (w, *further)))
    exogenous = exogenous or [w, *further]
    once = stack(*(a @ base for a in exogenous))
    h = stack(base, once, *(a @ once for a in exogenous))
    p = projector(stack(constant(sample), h, *([] if m is None else [m @ h])))
    m = exogenous[0] if m is None else m
    forms = [m.T @ m - np.diag(np.diag(m.T @ m)), m]

    def r(lam):
        return np.eye(n) - lam * m

    def influence(lam):
        fitted = p @ r(lam) @ z
        return fitted @ inv(fitted.T @ fitted)

    def gm(u, weight):
        def criterion(lam):
            g = np.array([(r(lam) @ u) @ a @ (r(lam) @ u) for a in forms])
            return g @ weight @ g

        return argmin(criterion)

    def psi(u, lam, t):
        e = r(lam) @ u
        s, both = np.diag(e**2), [a + a.T for a in forms]
        linear = stack(*(-t @ (r(lam) @ z).T @ a @ e for a in both))
        quadratic = np.array([[tr(a @ s @ b @ s) / 2 for a in both] for b in both])
        return quadratic + linear.T @ s @ linear, linear, s

    u = y - z @ influence(0).T @ y
    lam = gm(u, np.eye(2))
    if step1c:
        lam = gm(u, inv(psi(u, lam, inv(r(lam).T) @ influence(0))[0]))
    for _ in range(rounds):
        delta = influence(lam).T @ r(lam) @ y
        u = y - z @ delta
        lam = gm(u, inv(psi(u, lam, influence(lam))[0]))
    t = influence(lam)
    covariance, linear, s = psi(u, lam, t)
    j = np.array([(m @ u) @ (a + a.T) @ r(lam) @ u for a in forms])
    row = inv(covariance) @ j / (j @ inv(covariance) @ j)
    shared = (t.T @ s @ linear @ row)[:, None]
    vm = np.block([[t.T @ s @ t, shared], [shared.T, row @ covariance @ row]])
    return np.r_[delta, lam], vm


class JinLee:
    """In the paper's order, Z = [Wy, Z2]; `ours` moves Wy last."""

    def __init__(self, sample, m=None, constant=True):
        self.y, self.x, yend, self.q, self.w = arrays(sample)
        y, w, n = self.y, self.w, len(self.y)
        self.n, self.separate = n, m is not None
        self.m = m = w if m is None else m
        self.ones = np.ones((n, int(constant)))
        self.z2 = stack(self.ones, self.x, yend)
        self.z = z = stack(w @ y, self.z2)
        self.ours = np.r_[1 : z.shape[1], 0]
        self.endogenous = (
            np.arange(self.z2.shape[1]) >= self.z2.shape[1] - yend.shape[1]
        )
        self.pf = self.projector(2, None, False)
        u = y - z @ inv(z.T @ self.pf @ z) @ z.T @ self.pf @ y
        self.forms = [m, m @ m - tr(m @ m) / n * np.eye(n)]
        self.lam = argmin(
            lambda v: sum(
                ((u - v * m @ u) @ d @ (u - v * m @ u)) ** 2 for d in self.forms
            )
        )
        self.r = np.eye(n) - self.lam * m
        self.ri, self.zs = inv(self.r), self.r @ z
        self.p0 = self.projector(2, None, self.separate)
        delta = self.gs2sls(self.p0)
        self.gamma, self.g = delta[1:], spillover(w, delta[0])
        self.e = self.r @ (y - z @ delta)
        v = self.z2 - self.pf @ self.z2
        self.s2, self.sve, self.sv = self.e @ self.e / n, self.e @ v / n, v.T @ v / n
        self._proposition_2()

    def projector(self, p, n_q, separate):
        psi = stack(self.x, self.q[:, :n_q])
        f = stack(psi, *lags(self.w, psi, p))
        return projector(stack(self.ones, f, *([self.m @ f] if separate else [])))

    def gs2sls(self, p):
        return inv(self.zs.T @ p @ self.zs) @ self.zs.T @ p @ self.r @ self.y

    def expectation(self, a, sve=None):
        """Return E(epsilon' a zeta)."""
        sve = self.sve if sve is None else sve
        first = tr(a @ self.g) * sve @ self.gamma + self.s2 * tr(a @ self.g @ self.ri)
        return np.r_[first, tr(a) * sve]

    def _proposition_2(self):
        n, z, both = self.n, self.z, [d + d.T for d in self.forms]
        t = np.array([tr(d @ self.m @ self.ri) for d in both])
        weights = t / n / (self.s2 * t @ t / n**2)
        self.dd = sum(c * d for c, d in zip(weights, self.forms, strict=True))
        drift = sum(
            c * self.expectation(d @ self.r) for c, d in zip(weights, both, strict=True)
        )
        self.ff = -drift / n @ inv(z.T @ self.pf @ z / n) @ z.T @ self.pf @ self.ri

    def fit(self, p, n_q, correct):
        """Return the coefficients and standard errors, in the package's order."""
        p = self.projector(p, n_q, self.separate)
        delta, inverse = self.gs2sls(p), inv(self.zs.T @ p @ self.zs)
        if correct:
            sve = self.e @ self.z2 / self.n * self.endogenous
            delta = delta - inverse @ self.expectation(p @ self.r, sve)
        s2 = np.mean((self.r @ (self.y - self.z @ delta)) ** 2)
        d, diagonal = self.dd, np.diag(self.dd)
        variance = (
            self.s2**2 * tr(d @ (d + d.T))
            + (np.mean(self.e**4) - 3 * self.s2**2) * diagonal @ diagonal
            + self.s2 * self.ff @ self.ff
            + 2 * np.mean(self.e**3) * self.ff @ diagonal
        ) / self.n**2
        variances = np.r_[s2 * np.diag(inverse)[self.ours], variance]
        return np.r_[delta[self.ours], self.lam], np.sqrt(variances)

    def bracket(self, p, n_q, correct):
        """Return the terms of (18) or (19) that follow the first."""
        n, s2, sve, sv, gamma = self.n, self.s2, self.sve, self.sv, self.gamma
        m, r, ri, g, zs = self.m, self.r, self.ri, self.g, self.zs
        p = self.projector(p, n_q, self.separate)
        g1, g2, g3, sg = p @ r, p @ r @ g, p @ r @ g @ ri, sve @ gamma

        def blocks(corner, side, rest):
            return np.block([[corner, side[None]], [side[:, None], rest]])

        omega_1 = blocks(
            gamma @ sv @ gamma * tr(g2.T @ g2)
            + s2 * tr(g3.T @ g3)
            + 2 * sg * tr(g3.T @ g2),
            sv @ gamma * tr(g1.T @ g2) + sve * tr(g1.T @ g3),
            sv * tr(g1.T @ g1),
        )
        total = s2 * omega_1
        if not correct:
            total += np.outer(self.expectation(g1), self.expectation(g1))
        else:
            total += blocks(
                sg**2 * tr(g2 @ g2)
                + s2 * gamma @ sv @ gamma * tr(g2 @ g2.T)
                + s2**2 * tr(g3 @ (g3 + g3.T))
                + 2 * s2 * sg * tr(g2 @ (g3 + g3.T)),
                sve * sg * tr(g1 @ g2)
                + s2 * sv @ gamma * tr(g1.T @ g2)
                + s2 * sve * tr(g3 @ (g1 + g1.T)),
                np.outer(sve, sve) * tr(g1 @ g1) + s2 * sv * tr(g1.T @ g1),
            )
            zf, mr = zs.T @ self.ff, tr(m @ ri)
            v1 = s2 / n * zf
            zeta_v = np.vstack([sv @ gamma * tr(r @ g) + sve * tr(g), sv * tr(r)])
            v3 = s2 / n * (zs.T @ self.z2 - zeta_v) - s2 / n**2 * np.outer(zf, sve) * mr
            v3 -= s2 / n * self.z.T @ r.T @ self.z2
            v4 = -2 * s2**2 / n**2 * zf * mr
            v4 -= 2 * s2 / n * np.r_[tr(r @ g) * sg + s2 * tr(g), sve * tr(r)]
            left = v1 * (
                s2 * tr(g3 @ m @ ri) - s2 * tr(p @ m @ g @ ri) - tr(p @ m @ g) * sg
            )
            left += s2 * np.r_[tr(g2 @ g) * sg + s2 * tr(g2 @ g @ ri), sve * tr(g2)]
            left += v3 @ gamma * tr(g2) + v4 * tr(g3)
            pi_2 = stack(left, -np.outer(v1, sve) * tr(p @ m) + v3 * tr(g1))
            total -= pi_2 + pi_2.T + 2 * s2 * omega_1
            # The scale of the proof of Proposition 6, which (25) misprints.
            means = self.expectation(ri.T @ m.T @ g1) + self.expectation(p @ m)
            pi_3 = s2 / n * np.outer(zf, means)
            total -= pi_3 + pi_3.T
        return total

    def criterion(self, p, n_q, correct, weights):
        n, zs = self.n, self.zs
        missed = zs.T @ (np.eye(n) - self.projector(p, n_q, self.separate)) @ zs
        total = self.s2 * missed + self.bracket(p, n_q, correct)
        xi = np.empty(len(weights))
        xi[self.ours] = weights
        h = inv(zs.T @ self.p0 @ zs / n)
        return xi @ h @ total @ h @ xi / n

    def added_covariance(self, p, n_q=None):
        """Return the positive part of (19)'s terms, relative to Z'PZ."""
        information = self.zs.T @ self.projector(p, n_q, self.separate) @ self.zs
        values, vectors = linalg.eigh(self.bracket(p, n_q, True), information)
        return ((vectors * values.clip(0)) @ vectors.T)[np.ix_(self.ours, self.ours)]


def cr2(e, fitted, groups):
    """Return Bell and McCaffrey's residuals, for a fit on the columns `fitted`."""
    left, out = np.eye(len(e)) - projector(fitted), e.copy()
    for rows in (groups == g for g in np.unique(groups)):
        out[rows] = np.linalg.solve(linalg.sqrtm(left[np.ix_(rows, rows)]), e[rows])
    return out


def two_step_gmm(y, z, h, k):
    """Return the coefficients, Windmeijer's variance, J, and the influence matrix.

    `k` weights each pair of rows. The slope in the first step is found numerically.
    """

    def weight(first):
        e = y - z @ first
        return inv(h.T @ (k * np.outer(e, e)) @ h)

    def influence(a):
        return h @ a @ h.T @ z @ inv(z.T @ h @ a @ h.T @ z)

    t1 = influence(inv(h.T @ h))
    first = t1.T @ y
    t2 = influence(weight(first))
    d = jacobian(lambda at: influence(weight(at)).T @ y, first)
    v1 = t1.T @ (k * np.outer(y - z @ first, y - z @ first)) @ t1
    v2 = inv(z.T @ h @ weight(first) @ h.T @ z)
    moments = h.T @ (y - z @ t2.T @ y)
    vm = v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T
    return t2.T @ y, vm, moments @ weight(first) @ moments, t2 + t1 @ d.T


class JinLeeByRows:
    """This is `JinLee` with effects, regimes or no lambda, in the package's order.

    Each column of Z has an n x n response to each shock (v, e), each row has its own
    covariance of the shocks, and Upsilon's slopes are numerical.
    """

    def __init__(self, sample, m=None, groups=None, regimes=None, error_lag=True):
        self.y, self.x, yend, self.q, self.w = arrays(sample)
        y, w, n, self.h = self.y, self.w, len(self.y), yend.shape[1]
        self.eye, self.separate = np.eye(n), m is not None
        self.m = m = w if m is None else m
        regimes = np.zeros(n) if regimes is None else regimes
        self.inside = np.array([regimes == g for g in np.unique(regimes)], float)
        self.ones = constant(sample)[:, None]
        self.within, self.level = self.eye, stack(self.ones, self.x)
        if groups is not None:
            d = self.ones * (groups[:, None] == np.unique(groups))
            self.within = self.eye - projector(stack(d, m @ d) if error_lag else d)
            self.level = self.x
        within, yend = self.within, self.split(yend)
        self.z = z = stack(self.split(self.level), yend, w @ y)
        self.k, self.yend = z.shape[1], slice(-1 - yend.shape[1], -1)
        self.df = self.inside @ np.diag(within)

        self.pf = self.projector(2, None, False)
        self.start = self.pf @ z @ inv(z.T @ self.pf @ z)
        u = y - z @ self.start.T @ y
        self.centred = [
            (a + a.T) / 2 - tr(within @ a) / tr(within) * self.eye for a in (m, m @ m)
        ]
        self.forms = [within @ a @ within for a in self.centred]
        self.lam = 0.0
        if error_lag:
            self.lam = argmin(
                lambda v: sum(
                    ((u - v * m @ u) @ a @ (u - v * m @ u)) ** 2 for a in self.forms
                )
            )
        self.r = self.eye - self.lam * m
        self.zs, self.mr = within @ self.r @ z, m @ inv(self.r)
        self.p0 = self.projector(2, None, self.separate)
        self.delta = self.gs2sls(self.p0)
        self.e = e = within @ self.r @ (y - z @ self.delta)
        self.s2, self.a = e @ e / tr(within), self.responses(self.delta, self.lam)

        # The shocks' covariance by regime, and the correction's own last row.
        self.sigma, self.from_yend = [], []
        for part, df in zip(np.hsplit(yend, len(self.df)), self.df, strict=True):
            shocks = stack((within - self.pf) @ part, e)
            self.sigma.append(shocks.T @ shocks / df)
            self.sigma[-1][-1, -1] = self.s2
            self.from_yend.append(np.r_[e @ part / df, self.s2])
        self.sigma = np.array(self.sigma)
        self.with_e = self.sigma[:, -1]

        slopes = np.array([2 * tr(a @ self.mr) for a in self.forms])
        self.mix = error_lag * slopes / (self.s2 * slopes @ slopes)
        self.form = np.tensordot(self.mix, self.forms, 1)
        self.linear = -2 * inv(self.r).T @ self.start @ self.expectation(self.form)

    def split(self, a):
        return stack(*(rows[:, None] * a for rows in self.inside))

    def projector(self, p, n_q, separate):
        psi = stack(self.x, self.q[:, :n_q])
        f = self.split(stack(self.level, self.q[:, :n_q], *lags(self.w, psi, p)))
        varying = f[:, (f / self.ones).std(axis=0) > 0]
        return projector(self.within @ (stack(f, self.m @ varying) if separate else f))

    def gs2sls(self, p):
        return inv(self.zs.T @ p @ self.zs) @ self.zs.T @ p @ self.r @ self.y

    def responses(self, delta, lam):
        """Return the response of each filtered regressor to each shock."""
        r = self.eye - lam * self.m
        rg = r @ spillover(self.w, delta[-1])
        a = np.zeros((self.k, self.h + 1, *r.shape))
        for place, (g, s) in enumerate(np.ndindex(len(self.df), self.h)):
            a[self.yend][place, s] = r * self.inside[g]
            a[-1, s] += rg * self.inside[g] * delta[self.yend][place]
        a[-1, -1] = rg @ inv(r)
        return a

    def expectation(self, x, a=None, with_e=None):
        """Return E(e' x R Z)."""
        by_row = self.inside.T @ (self.with_e if with_e is None else with_e)
        return np.einsum("ij,csji,is->c", x, self.a if a is None else a, by_row)

    def fit(self, p, n_q, correct):
        """Return the coefficients, and the paper's variances of them and of lambda."""
        p = self.projector(p, n_q, self.separate)
        delta, inverse = self.gs2sls(p), inv(self.zs.T @ p @ self.zs)
        if correct:
            delta = delta - inverse @ self.expectation(p, with_e=self.from_yend)
        e = self.within @ self.r @ (self.y - self.z @ delta)
        diagonal = np.diag(np.tensordot(self.mix, self.centred, 1))
        if self.within is self.eye:
            of_form = 2 * self.s2**2 * tr(self.form @ self.form)
            of_form += (np.mean(self.e**4) - 3 * self.s2**2) * diagonal @ diagonal
        else:
            of_form = 2 * self.s2 * np.sum((self.form @ self.e) ** 2)
        skew = 2 * np.mean(self.e**3) * self.linear @ diagonal
        of_lambda = of_form + self.s2 * self.linear @ self.linear + skew
        return np.r_[delta, self.lam], e @ e / self.df.sum() * inverse, of_lambda

    def bracket(self, p, n_q, correct):
        p, s2, k = self.projector(p, n_q, self.separate), self.s2, self.k
        sigma, pa = np.einsum("gi,gst->ist", self.inside, self.sigma), p @ self.a
        if not correct:
            omega_1 = np.einsum("csji,dtji,ist->cd", pa, pa, sigma)
            return s2 * omega_1 + np.outer(self.expectation(p), self.expectation(p))
        with_error = np.einsum("csij,js->cij", pa, sigma[:, -1])
        v1 = s2 * self.zs.T @ self.linear

        def covariance(rows, s):
            """Return the leading error's covariance with e' times shock s."""
            q = self.within * rows
            random = np.einsum("ctji,ji,it->c", self.a, q, sigma[:, s])
            spilled = np.diag(self.within @ self.mr) * rows
            return -s2 * random - v1 * (spilled @ sigma[:, s, -1])

        def upsilon(at):
            with_e = at[k + 1 : -1].reshape(len(self.df), self.h)
            with_e = stack(with_e, np.full(len(self.df), at[-1]))
            return self.expectation(p, self.responses(at[:k], at[k]), with_e)

        columns = [
            covariance(rows, s) / df
            for rows, df in zip(self.inside, self.df, strict=True)
            for s in range(self.h)
        ]
        of_s2 = 2 * covariance(self.inside.sum(axis=0), -1) / self.df.sum()
        at = np.r_[self.delta, self.lam, self.with_e[:, :-1].ravel(), s2]
        pi_2 = stack(s2 * np.eye(k), v1, *columns, of_s2) @ jacobian(upsilon, at).T
        means = self.expectation(self.mr.T @ p) + self.expectation(p @ self.mr)
        half = pi_2 + np.outer(v1, means)
        return np.einsum("cij,dji->cd", with_error, with_error) - half - half.T

    def criterion(self, p, n_q, correct, weights):
        zs, n = self.zs, self.df.sum()
        missed = zs.T @ (self.eye - self.projector(p, n_q, self.separate)) @ zs
        c = inv(zs.T @ self.p0 @ zs / n) @ weights
        return c @ (self.s2 * missed + self.bracket(p, n_q, correct)) @ c / n

    def added_covariance(self, p, n_q=None):
        information = self.zs.T @ self.projector(p, n_q, self.separate) @ self.zs
        values, vectors = linalg.eigh(self.bracket(p, n_q, True), information)
        return (vectors * values.clip(0)) @ vectors.T
