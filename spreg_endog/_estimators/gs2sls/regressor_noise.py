"""This module describes the random part of the filtered regressors.

Many instruments fit some of that part, which biases 2SLS. With R = I - lambda M, G = W
(I - rho W)^-1 and v the first-stage error of yend, it is

    R v for yend,    and    R G v gamma + R G R^-1 e for Wy.

This is written as the sum over j of A_j s L_j. The shocks s = (v, e) have n rows. The n
by n operators are A = (R, R G, R G R^-1). Each L_j is shocks by k, and puts the shocks
in the columns of Z.

With regimes, yend has the columns D_g Y, where D_g keeps the rows of regime g. The
first two operators then occur once for each regime, as R D_g and R G D_g, and v has its
own covariance in each.
"""

from collections.abc import Iterator

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.basis import Basis
from ..._linalg.products import inner
from .steps import SARARModel

# The relative error allowed in a solve when other traces come from probes. The traces
# from such solves are about as accurate as those.
_BESIDE_PROBES = 3e-3


class RegressorNoise:
    """This class holds the A_j, the L_j and the shocks' covariance, at one fit.

    `e` holds that fit's innovations, and v is the residual of yend on `first_stage`.
    `probed` says that the fit's other traces are stochastic estimates.
    """

    def __init__(
        self,
        system: SARARModel,
        betas: Array,
        lam: float,
        e: Array,
        first_stage: Basis,
        *,
        probed: bool,
    ) -> None:
        data = system.data
        self.data = data
        self.lam = lam
        self.rho_place = system.blocks.rho.start
        self.yend_places = np.arange(data.exogenous.k, data.regressors.k)
        self.gamma = betas[self.yend_places]
        self.w_solver = data.w.solver(betas[self.rho_place], rough=True)
        self.m_solver = data.m.solver(lam, rough=True)
        if probed:
            self.w_solver.allow(_BESIDE_PROBES)
            self.m_solver.allow(_BESIDE_PROBES)
        # Then R and G can change places, which saves solves.
        self.commute = data.m is data.w

        # Regimes matter here only if they split yend.
        self.n_regimes = data.n_regimes if data.z.k else 1
        self.regime_of_yend = np.repeat(np.arange(self.n_regimes), data.z.k)
        self.loadings = self._loadings(system.z.k)

        yend = system.z.values[:, self.yend_places]
        self.yend_df = _regime_df(data)[self.regime_of_yend]
        self.sig2 = float(data.variance(e))
        self.shock_covariance = self._shock_covariance(first_stage.residual(yend), e)
        # Row j is the covariance of s L_j with e.
        self.error_covariances = self.shock_covariance[-1] @ self.loadings
        # Equation (14) takes that covariance from yend itself, not from v.
        self._with_e = np.append(e @ yend / self.yend_df, self.sig2)

    def _loadings(self, n_coefficients: int) -> Array:
        """Return the L_j, with shape (operators, shocks, coefficients)."""
        n_yend = len(self.yend_places)
        loadings = np.zeros((2 * self.n_regimes + 1, n_yend + 1, n_coefficients))
        shocks = np.arange(n_yend)
        loadings[self.regime_of_yend, shocks, self.yend_places] = 1.0
        through_g = self.n_regimes + self.regime_of_yend
        loadings[through_g, shocks, self.rho_place] = self.gamma
        loadings[-1, -1, self.rho_place] = 1.0
        return loadings

    def _shock_covariance(self, v: Array, e: Array) -> Array:
        """Return the covariance of (v, e).

        Its entries between regimes do not matter, as they multiply traces that are
        zero.
        """
        among_v = v.T @ v / np.sqrt(np.outer(self.yend_df, self.yend_df))
        with_e = e @ v / self.yend_df
        return np.block([[among_v, with_e[:, None]], [with_e, self.sig2]])

    def by_regime(self, columns: Array) -> list[Array]:
        """Return D_g times the columns, for each regime."""
        regimes = self.data.regimes
        if regimes is None or self.n_regimes == 1:
            return [columns]
        codes = regimes.codes[:, None]
        return [np.where(codes == g, columns, 0.0) for g in range(self.n_regimes)]

    def _filter_transposed(self, columns: Array) -> Array:
        """Return R' times the columns."""
        filtered = self.data.m.matrix.T @ columns
        filtered *= -self.lam
        filtered += columns
        return filtered

    def transposed(self, columns: Array) -> list[Array]:
        """Return A_j' times the columns, for each operator."""
        by_r = self._filter_transposed(columns)
        if self.commute:
            by_rgr = self.w_solver.spill(columns, transpose=True)
            by_rg = self._filter_transposed(by_rgr)
        else:
            by_rg = self.w_solver.spill(by_r, transpose=True)
            by_rgr = self.m_solver.solve(by_rg, transpose=True)
        return [*self.by_regime(by_r), *self.by_regime(by_rg), by_rgr]

    def projected_traces(self, basis: Array) -> Array:
        """Return each tr(P A_j), for the instruments with this orthonormal basis."""
        traces = np.zeros(len(self.loadings))
        for _, block in column_blocks(basis):
            traces += [inner(image, block) for image in self.transposed(block)]
        return traces

    def upsilon(self, projected_traces: Array) -> Array:
        """Return Upsilon = E(Z'R'Pe) of equation (14), with shape (k,).

        It is the sum over j of tr(P A_j) cov(e, s L_j).
        """
        return projected_traces @ (self._with_e @ self.loadings)


def column_blocks(columns: Array) -> Iterator[tuple[slice, Array]]:
    """Yield a few columns at a time, with their positions, to limit the memory used."""
    width = max(4, thresholds().block_entries // len(columns))
    for start in range(0, columns.shape[1], width):
        places = slice(start, start + width)
        yield places, np.ascontiguousarray(columns[:, places])


def _regime_df(data: Data) -> Array:
    """Return each tr(Q D_g): a regime's rows, less its share of the fixed effects."""
    if data.regimes is None:
        return np.array([float(data.df())])
    kept = data.effect_traces.kept(
        np.ones(data.n), data.effect_traces.diagonal(data.effect_traces.v)
    )
    return np.bincount(data.regimes.codes, kept)
