"""The terms of Jin and Lee's (2013) Appendix A that depend on the instruments.

Each is a trace tr(B'XB) over the instruments' basis B, times a small matrix that
does not depend on them. So each X is compressed once onto the largest set.
"""

import numpy as np

from ..._base.typing import Array
from .preliminary import Preliminary


class NextOrder:
    """The sum over i of tr(forms[i]) loadings[i], and the compressed A_j.

    Uncorrected, that sum is sigma^2 Omega_1. Corrected, it is Pi_2 + Pi_3 +
    2 sigma^2 Omega_1: what it costs to estimate the bias and lambda.
    """

    def __init__(self, first: Preliminary, basis: Array, corrected: bool) -> None:
        self.first, self.corrected = first, corrected
        flipped = first.transposed(basis)
        self.gammas = np.array([a.T @ basis for a in flipped])
        if corrected:
            self.forms = self._estimation_forms(basis, flipped)
            self.loadings = self._estimation_loadings()
        else:
            self.forms = np.array([a.T @ b for a in flipped for b in flipped])
            spread, each = first.sig2 * first.shock_covariance, first.loadings
            self.loadings = np.array([a.T @ spread @ b for a in each for b in each])

    def restrict(self, u: Array) -> None:
        """Move to a smaller set, whose basis is the present one times u."""
        self.gammas, self.forms = u.T @ self.gammas @ u, u.T @ self.forms @ u

    def _estimation_forms(self, basis: Array, flipped: list[Array]) -> Array:
        """A_j; A_j R'^-1 M'; A_3 M R^-1; and the slope of Upsilon in rho."""
        first, m = self.first, self.first.system.m.matrix
        crossed = first.r.solve(m.T @ basis, transpose=True)
        forms = [*self.gammas, *(a.T @ crossed for a in flipped)]
        link = first.links[1, first.system.blocks.rho.start]
        if first.commute:
            spilled = first.g.solve(first.system.m.lag(basis))
            second, third = (a.T @ spilled for a in flipped[1:])
            slope = first.sig2 * third + link * second
            return np.array([*forms, crossed.T @ spilled, slope])
        del crossed
        unfiltered = first.r.solve(basis)
        forms.append(flipped[2].T @ (m @ unfiltered))
        unfiltered *= first.sig2
        unfiltered += link * basis
        forms.append(first.g.spill(flipped[1], transpose=True).T @ unfiltered)
        return np.array(forms)

    def _estimation_loadings(self) -> Array:
        """The small matrices of equations (22) to (25), one for each form."""
        # Equation (25) prints Pi_3 / n. At the scale of Proposition 6's proof, its
        # terms in tr(PM) and tr(PMG) cancel those of Pi_2.
        first = self.first
        n, sig2, links, yend = first.n, first.sig2, first.links, first.yend
        plain, mr = first.traces[0, :3], first.traces[0, 3]
        v1 = sig2 * first.step.design.values.T @ first.lambda_influence[1]
        expected = np.tensordot(plain, first.loadings, 1).T @ first.shock_covariance
        v3 = -(sig2 * expected[:, :-1] + mr * np.outer(v1, links[0, yend])) / n
        v4 = -2 * sig2 * (mr * v1 + expected[:, -1]) / n
        rho = np.eye(len(v1))[first.system.blocks.rho.start]
        halves = np.array(
            [
                v3 @ first.loadings[0, :-1],
                np.outer(sig2 * links[0] + v3 @ first.step.betas[yend], rho),
                np.outer(v4, rho),
                *(np.outer(v1, link) for link in links),
                sig2 * np.outer(v1, rho),
                sig2 * np.outer(rho, rho),
            ]
        )
        return -(halves + halves.transpose(0, 2, 1))


def added_covariance(terms: NextOrder, inverse: Array) -> Array:
    """What the corrected estimator's next-order terms add to sigma^2 `inverse`."""
    squares = np.einsum("iab,jba->ij", terms.gammas, terms.gammas)
    middle = np.tensordot(np.einsum("iaa->i", terms.forms), terms.loadings, 1)
    middle += terms.first.links.T @ squares @ terms.first.links
    # The estimate of these terms can be negative in some direction; it adds nothing
    # there. Whitening first keeps that choice free of units.
    root = np.linalg.cholesky(inverse)
    values, vectors = np.linalg.eigh(root.T @ middle @ root)
    vectors = root @ vectors
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
