"""Jin and Lee's approximate mean squared error, over a grid of instrument sets.

Every term that depends on the instruments is a trace tr(B'XB) over their basis B.
So each X is compressed once onto the largest set, and the grid costs nothing in n.
"""

import numpy as np

from .._data import Columns, join
from .._linalg.basis import independent_columns
from .._typing import Array
from .gs2sls import System
from .pilot import Pilot


def subset(system: System, orders: list[Columns], n_q: int) -> list[Columns]:
    """The instruments built on all of x and the first `n_q` columns of q."""
    q = system.data.q
    level = np.arange(orders[0].k) < orders[0].k - q.k + n_q
    lagged = np.arange(orders[1].k) < orders[1].k - q.varies[n_q:].sum()
    return [orders[0].take(level), *(part.take(lagged) for part in orders[1:])]


class Criterion:
    """Equation (18), or (19) with Appendix A when `corrected`."""

    def __init__(
        self, pilot: Pilot, basis: Array, weights: Array, corrected: bool
    ) -> None:
        self.pilot, self.corrected = pilot, corrected
        step, n, m = pilot.step, pilot.n, pilot.system.m.matrix
        self.direction = d = n * step.influence.T @ (step.influence @ weights)
        target = step.design.values @ d
        self.total, self.fitted = float(target @ target), basis.T @ target
        flipped = pilot.transposed(basis)
        self.gammas = np.array([a.T @ basis for a in flipped])
        self.loaded = pilot.loadings @ d
        if corrected:
            self.linear = self._estimation_terms(basis, flipped, m)
            return
        spread = self.loaded @ pilot.shock_covariance @ self.loaded.T
        # sigma^2 d' Omega_1 d, as one matrix whose trace over a set gives it.
        products = [[a.T @ b for b in flipped] for a in flipped]
        self.linear = pilot.sig2 * np.tensordot(spread, products, 2)

    def _estimation_terms(self, basis: Array, flipped: list[Array], m: Array) -> Array:
        """d'(Pi_2 + Pi_3 + 2 sigma^2 Omega_1)d: the cost of estimating the nuisance."""
        pilot, d = self.pilot, self.direction
        n, sig2, links, yend = pilot.n, pilot.sig2, pilot.links, pilot.yend
        by_gamma, with_v = links[1, -1], links[0, yend]
        plain, mr = pilot.traces[0, :3], pilot.traces[0, 3]
        pull = pilot.step.design.values.T @ pilot.lambda_influence[1] @ d
        expected = plain @ (self.loaded @ pilot.shock_covariance)
        # d' times the paper's V_1, V_3 and V_4.
        v1 = sig2 * pull
        v3 = -sig2 / n * (expected[:-1] + pull * mr * with_v)
        v4 = -2 * sig2 / n * (sig2 * pull * mr + expected[-1])

        unfiltered = pilot.r.solve(basis)
        lagged = m.T @ basis
        pm = lagged.T @ basis
        crossed = pilot.r.solve(lagged, transpose=True)
        pi_3 = sum(c * (crossed.T @ a) for c, a in zip(links @ d, flipped, strict=True))
        del crossed
        lagged = pilot.g.spill(lagged, transpose=True)
        # tr(P M G) sigma_v_eps gamma + sigma^2 tr(P M G R^-1), and the like for R G G.
        mixed = by_gamma * basis + sig2 * unfiltered
        pmg = lagged.T @ mixed
        del lagged
        pgg = pilot.g.spill(flipped[1], transpose=True).T @ mixed
        pi_3 += d[-1] * pmg + (links[0] @ d) * pm

        g1, g2, g3 = self.gammas
        for_rho = v1 * (sig2 * flipped[2].T @ (m @ unfiltered) - pmg)
        for_rho += sig2 * (d[-1] * pgg + (links[0] @ d) * g2)
        for_rho += (v3 @ pilot.step.betas[yend]) * g2 + v4 * g3
        for_rest = -v1 * (links[0] @ d) * pm + (v3 @ d[yend]) * g1
        # Equation (25) prints Pi_3 / n; the proof of Proposition 6 has this scale.
        return -2 * (d[-1] * for_rho + for_rest + v1 * pi_3)

    def values(self, u: Array, sizes: list[int]) -> Array:
        """The criterion for the sets spanned by the first `sizes` columns of u."""
        pilot, last = self.pilot, np.array(sizes) - 1

        def traces(x: Array) -> Array:
            return np.cumsum(np.einsum("ij,ij->j", u, x @ u))[last]

        links = pilot.links @ self.direction
        gamma = np.tensordot(links, self.gammas, 1)
        missed = self.total - np.cumsum((self.fitted @ u) ** 2)[last]
        if self.corrected:
            # Omega_1 enters (19) once, Pi_1 once and Pi_2 minus twice: it cancels.
            small = u.T @ gamma @ u
            squares = (small * small.T).cumsum(axis=0).cumsum(axis=1).diagonal()
            extra = squares[last]
        else:
            extra = traces(gamma) ** 2
        return (pilot.sig2 * missed + traces(self.linear) + extra) / pilot.n


def criterion_grid(
    pilot: Pilot, orders: list[Columns], basis: Array, weights: Array, corrected: bool
) -> dict[tuple[int, int], tuple[int, float]]:
    """For each (w_lags, n_q): the number of instruments and the criterion."""
    system, data = pilot.system, pilot.system.data
    criterion = Criterion(pilot, basis, weights, corrected)
    # Each order's columns in the basis's coordinates, and their place in q.
    blocks = []
    for order, part in enumerate(orders):
        places = np.flatnonzero(data.q.varies) if order else np.arange(data.q.k)
        places = np.concatenate([np.full(part.k - len(places), -1), places])
        full = join(system.with_error_lags([part]))
        places = np.concatenate([places, places[part.varies]])[: full.k]
        blocks.append((basis.T @ full.values, places))
    grid = {}
    for n_q in range(min(1, data.q.k), data.q.k + 1):
        chosen = [coordinates[:, places < n_q] for coordinates, places in blocks]
        kept, u = independent_columns(np.hstack(chosen))
        ends = np.cumsum([block.shape[1] for block in chosen])[1:]
        sizes = np.searchsorted(kept, ends).tolist()
        values = criterion.values(u, sizes) if len(kept) else np.zeros(len(sizes))
        for w_lags, (size, value) in enumerate(zip(sizes, values, strict=True), 1):
            grid[w_lags, n_q] = (size, float(value) if size >= system.z.k else np.nan)
    return dict(sorted(grid.items()))
