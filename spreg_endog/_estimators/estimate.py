"""This module defines what an estimator returns.

An `Estimate` holds the coefficients in named blocks, their covariance and the
residuals. What only some estimators produce is in its optional parts.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.typing import Array
from .._data.common_factors import CommonFactors
from .._data.data import Data
from .._linalg.logdet import Determinant
from .._linalg.operator import Operator
from .._linalg.row_scale import RowScale
from .._linalg.traces import Accuracy
from .control.ranks import Copula
from .first_stage import FirstStage
from .iv import Instruments, Noise, Strength
from .psi import ConstantPsi, Psi
from .spillover import Spillover, spillover_at
from .z_equation import Control, ZEquation


class Blocks:
    """This class gives the name and the position of every coefficient.

    The order is: the regressors, the control terms, the parameters of S, and lambda.
    Each attribute but `names` is a slice of that vector. No other code knows the order.
    """

    def __init__(
        self,
        regressors: tuple[str, ...],
        controls: tuple[str, ...] = (),
        psi: tuple[str, ...] = (),
        *,
        lam: bool = False,
        has_index: bool = False,
    ) -> None:
        self.names = (*regressors, *controls, *psi, *["lambda"] * lam)
        self.regressors = slice(0, len(regressors))
        self.controls = slice(len(regressors), len(regressors) + len(controls))
        self.psi = slice(self.controls.stop, self.controls.stop + len(psi))
        self.lam = slice(self.psi.stop, len(self.names))
        # The parameters of S are those of psi's index followed by rho, or else one rho
        # for each matrix.
        self.index = slice(
            self.psi.start, self.psi.stop - 1 if has_index else self.psi.start
        )
        self.rho = slice(self.index.stop, self.psi.stop)

    def places(self, *blocks: slice) -> Array:
        """Return the positions of several blocks, one block after another."""
        return np.concatenate([np.arange(b.start, b.stop) for b in blocks])


@dataclass(frozen=True)
class Stage:
    """This is the first stage, which is the equation for z.

    `equation` is its fit by least squares. `table` is the final estimate, which differs
    from that when both equations are estimated jointly.
    """

    equation: ZEquation
    table: FirstStage
    strength: tuple[Strength, ...] = ()
    # The covariance of `betas` followed by each z's Gamma, if it has been found.
    joint_vm: Array | None = None


@dataclass(frozen=True)
class IVDetails:
    """These are the results that only a fit by IV or GMM has.

    `design` holds the n by k regressors that were instrumented, after any filter.
    `noise` describes their equation's error, and `strength` holds the first-stage F.
    """

    instruments: Instruments
    design: Array
    noise: Noise
    strength: tuple[Strength, ...]


@dataclass(frozen=True)
class LocalMaximum:
    """This is one local maximum of a likelihood.

    `theta` holds the parameters of S there, and `filters` holds lambda and each kappa.
    """

    logll: float
    theta: Array
    filters: Array
    # Each filter has a row: its log-determinant and the first two derivatives.
    logdets: Array


@dataclass(frozen=True)
class RobustDetails:
    """These are the results that only a fit by robust scores has."""

    # This is the n by k matrix T. A change in xi moves the coefficients by T' times it.
    influence: Array
    # The accuracy of the stochastic trace estimates in the scores' correction.
    accuracy: Accuracy
    # Whether the clusters or the kernel cover the links of M. Then lambda and kappa
    # only filter the data, and need not be the true values.
    working_filters: bool


@dataclass(frozen=True, kw_only=True)
class LikelihoodDetails:
    """These are the results that only a fit by likelihood has."""

    # Whether the likelihood is that of y and z, rather than that of y given z.
    joint: bool
    # The inverse of minus the Hessian, whichever standard errors were asked for.
    # For robust scores it is the symmetric part of minus their inverse Jacobian.
    hessian_vm: Array
    # This is None if the estimate is the root of a score that no likelihood has.
    logll: float | None = None
    # log det S and its derivatives at the estimate, if the search used them.
    determinant: Determinant | None = None
    # With one rho, this is the same without the correction for fixed effects, if that
    # is at hand.
    plain: Determinant | None = None
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    # Every peak that the search found, the highest first.
    maxima: tuple[LocalMaximum, ...] = ()
    robust: RobustDetails | None = None


@dataclass(frozen=True)
class NestedRefit:
    """This asks for only the maximum of a likelihood that is nested in a `fitted` one.

    A likelihood-ratio test needs no more, so the search may reuse the first fit's
    log-determinants and stop early.
    """

    fitted: LikelihoodDetails
    # The error that the maximised log-likelihood may have.
    slack: float


@dataclass(frozen=True)
class Implied:
    """These are the moments of the structural error v, with their standard errors.

    `values` has h + 1 entries: one for each z, and then sigma_v. The first h are
    covariances with v if `kind` is "cov", and correlations if it is "corr".
    """

    kind: str
    values: Array
    std_err: Array


@dataclass(frozen=True)
class GMMDetails:
    """Optimal GMM also reports Hansen's J, and the 2SIV fit that it started from."""

    start: "Estimate"
    j: float
    j_df: int


@dataclass(frozen=True)
class ManyIVDetails:
    """Jin and Lee's estimator also reports its choice of instruments and its bias."""

    # The chosen (w_lags, n_q), and for each candidate its size and its criterion.
    selected: tuple[int, int]
    grid: dict[tuple[int, int], tuple[int, float]] | None
    # The estimated bias, which was subtracted from the coefficients.
    correction: Array
    # The preliminary rho, at which that bias was evaluated.
    first_rho: float
    # The number of probes behind the traces in the standard errors; 0 if exact.
    probes: int


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """This is the result of any estimator.

    `betas` holds the k coefficients in the order of `blocks`, and `vm` is their k by k
    covariance. `u` is the structural residual S y - X beta, with any fixed effects
    still in it. `xi` is the innovation: u after the filter I - lambda M, less the
    control terms and the fixed effects. Both have shape (n,). Under observation weights
    all residuals are scaled, as the data are.
    """

    blocks: Blocks
    betas: Array
    vm: Array
    u: Array
    xi: Array
    psi_model: Psi | None
    converged: bool = True
    stage: Stage | None = None
    iv: IVDetails | None = None
    ml: LikelihoodDetails | None = None
    # Every control function estimator sets this, and no GS2SLS estimator does.
    control: Control | None = None
    implied: Implied | None = None
    copula: Copula | None = None
    gmm: GMMDetails | None = None
    many_iv: ManyIVDetails | None = None
    # For GS2SLS: the exogenous weights that lag the instruments, after `data.w_iv`.
    further_w_iv: tuple[Operator, ...] = ()
    # Each coefficient's degrees of freedom for Student's t; None for the normal.
    df: Array | None = None
    # For each coefficient, the number of equally weighted clusters that its variance is
    # worth.
    effective_clusters: Array | None = None
    # Any common factors, with u's loadings on them. Their part is still in u too.
    common: CommonFactors | None = None

    @property
    def beta(self) -> Array:
        """Return the coefficients of X: the constant, x, and any lags or terms in z."""
        return self.betas[self.blocks.regressors]

    @property
    def delta(self) -> Array:
        """Return the coefficients of the control terms."""
        return self.betas[self.blocks.controls]

    @property
    def theta(self) -> Array:
        """Return the parameters of S: those of psi, or one rho for each matrix."""
        return self.betas[self.blocks.psi]

    @property
    def rho(self) -> float:
        """Return rho, or zero if y has no spatial lag.

        With several matrices there is no single rho. Use `theta` then.
        """
        (rho,) = self.betas[self.blocks.rho] if len(self.theta) else (0.0,)
        return float(rho)

    @property
    def lam(self) -> float:
        """Return lambda, or zero if the error has no spatial lag."""
        return float(self.betas[self.blocks.lam].sum())

    @property
    def strength(self) -> tuple[Strength, ...]:
        """Return the first-stage F of each endogenous variable."""
        return tuple(s for part in (self.stage, self.iv) if part for s in part.strength)

    def unscaled(self, scale: RowScale) -> "Estimate":
        """Return the estimate with its residuals and control terms in the user's units.

        The first stage's `equation` and the details of the estimator stay scaled.
        """
        stage = self.stage
        if stage is not None:
            table = replace(stage.table, u=scale.undo(stage.table.u))
            stage = replace(stage, table=table)
        u, xi = scale.undo(self.u), scale.undo(self.xi)
        control = self.control and self.control.unscaled
        return replace(self, u=u, xi=xi, stage=stage, control=control)

    def control_terms(self) -> Array:
        """Return the control terms C (n by their number) at the final Gamma."""
        if self.stage is None or self.control is None:
            return np.empty((len(self.xi), 0))
        return self.control.terms(self.stage.table.u)

    def vm_of(self, *blocks: slice) -> Array:
        """Return the covariance matrix of some blocks of coefficients."""
        return self.vm[np.ix_(*[self.blocks.places(*blocks)] * 2)]

    def df_of(self, slopes: Array) -> Array | None:
        """Return Student's degrees of freedom for functions of the coefficients.

        `slopes` is the functions' Jacobian, with shape (functions, k) or (k,). A
        function gets the smallest df among the coefficients that it depends on. The
        result is None if the statistics are taken to be normal.
        """
        if self.df is None:
            return None
        return np.asarray(np.where(slopes != 0, self.df, self.df.max()).min(axis=-1))

    @property
    def psi_varies(self) -> bool:
        """Return whether each unit has its own coefficient on Wy."""
        return not (self.psi_model is None or isinstance(self.psi_model, ConstantPsi))

    def spillover(self, data: Data, z: Array | None = None) -> Spillover:
        """Return S at the estimate, for these data and their own z or another."""
        return spillover_at(data, self.psi_model, self.theta, z)

    def psi(self, z: Array) -> float | Array:
        """Return the coefficient on a single Wy: a number, or one for each row."""
        return 0.0 if self.psi_model is None else self.psi_model.values(self.theta, z)

    def psi_jacobian(self, z: Array) -> Array:
        """Return the Jacobian of psi in its parameters, with one row for each unit."""
        assert self.psi_model is not None
        return self.psi_model.jacobian(self.theta, z)
