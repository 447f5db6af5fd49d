"""What an estimator returns: coefficients in named blocks, and its family's parts."""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._data.common_factors import CommonFactors
from .._data.data import Data
from .._linalg.logdet import Determinant
from .._linalg.operator import Operator
from .._linalg.traces import Accuracy
from .control.ranks import Copula
from .first_stage import FirstStage
from .iv import Instruments, Noise, Strength
from .psi import ConstantPsi, Psi
from .spillover import Spillover, spillover_at
from .z_equation import Control, ZEquation


class Blocks:
    """The name and the place of every coefficient. Nothing else knows their order."""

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
        # S's parameters are those of psi's index and then rho, or else a rho a matrix.
        self.index = slice(
            self.psi.start, self.psi.stop - 1 if has_index else self.psi.start
        )
        self.rho = slice(self.index.stop, self.psi.stop)

    def places(self, *blocks: slice) -> Array:
        """The positions of several blocks together."""
        return np.concatenate([np.arange(b.start, b.stop) for b in blocks])


@dataclass(frozen=True)
class Stage:
    """The equation for z: as least squares left it, and as finally estimated."""

    equation: ZEquation
    table: FirstStage
    strength: tuple[Strength, ...] = ()
    # The covariance of `betas` followed by each z's Gamma, if it has been found.
    joint_vm: Array | None = None


@dataclass(frozen=True)
class Instrumented:
    """What a fit by IV or GMM leaves. `design` is what the instruments stand for."""

    instruments: Instruments
    design: Array
    noise: Noise
    strength: tuple[Strength, ...]


@dataclass(frozen=True)
class LocalMaximum:
    """A peak of a likelihood: its height, psi's parameters, and lambda and kappa."""

    logll: float
    theta: Array
    filters: Array
    # The value and two derivatives of each of those filters' log-determinants.
    logdets: Array


@dataclass(frozen=True)
class Robustified:
    """What scores that hold under any covariance leave."""

    # T, such that a change in xi moves the coefficients by T' times it.
    influence: Array
    # Of the probes behind the tied pairs' sums.
    accuracy: Accuracy
    # Whether the ties cover M's links, so that lambda and kappa are only filters.
    working_filters: bool


@dataclass(frozen=True, kw_only=True)
class Maximised:
    """These are the results that only a fit by likelihood has."""

    # Whether the likelihood is that of y and z, rather than that of y given z.
    joint: bool
    # The inverse of minus the Hessian, whichever standard errors were asked for.
    hessian_vm: Array
    # This is None if the estimate is the root of a score that no likelihood has.
    logll: float | None = None
    # log det S and its derivatives at the estimate, if the search used them.
    determinant: Determinant | None = None
    # For one rho: the same before the correction for fixed effects, if it is at hand.
    plain: Determinant | None = None
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    # Every peak that the search found, the highest first.
    maxima: tuple[LocalMaximum, ...] = ()
    robust: Robustified | None = None


@dataclass(frozen=True)
class Refit:
    """A search for only the height of a likelihood nested in a `fitted` one."""

    fitted: Maximised
    # The error that the height may have.
    slack: float


@dataclass(frozen=True)
class Implied:
    """Moments of the structural error: its link to each z, then sigma_v."""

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
    """`u` is y less its structural part, any fixed effects still in it.

    `xi` is the part of it that is independent across units.
    """

    blocks: Blocks
    betas: Array
    vm: Array
    u: Array
    xi: Array
    psi_model: Psi | None
    converged: bool = True
    stage: Stage | None = None
    iv: Instrumented | None = None
    ml: Maximised | None = None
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
    # How many clusters of equal weight each coefficient's variance rests on.
    effective_clusters: Array | None = None
    # Any common factors, with u's loadings on them. Their part is still in u too.
    common: CommonFactors | None = None

    @property
    def beta(self) -> Array:
        """The coefficients of the constant, x, lagged x, and z as a regressor."""
        return self.betas[self.blocks.regressors]

    @property
    def delta(self) -> Array:
        """The coefficients of the control terms."""
        return self.betas[self.blocks.controls]

    @property
    def theta(self) -> Array:
        """The parameters of S: those of psi, or a rho for each matrix."""
        return self.betas[self.blocks.psi]

    @property
    def rho(self) -> float:
        """Zero if y has no lag. Several matrices have no one rho: see `theta`."""
        (rho,) = self.betas[self.blocks.rho] if len(self.theta) else (0.0,)
        return float(rho)

    @property
    def lam(self) -> float:
        """Zero if the error has no lag."""
        return float(self.betas[self.blocks.lam].sum())

    @property
    def strength(self) -> tuple[Strength, ...]:
        """Of the instruments, for each endogenous variable."""
        return tuple(s for part in (self.stage, self.iv) if part for s in part.strength)

    def control_terms(self) -> Array:
        """Return the control terms C (n by their number) at the final Gamma."""
        if self.stage is None or self.control is None:
            return np.empty((len(self.xi), 0))
        return self.control.terms(self.stage.table.u)

    def vm_of(self, *blocks: slice) -> Array:
        """The covariance of some blocks of coefficients."""
        return self.vm[np.ix_(*[self.blocks.places(*blocks)] * 2)]

    def df_of(self, slopes: Array) -> Array | None:
        """Student's df for functions of the coefficients: the least of those involved.

        `slopes` has a column a coefficient and a row a function, or is one such row.
        """
        if self.df is None:
            return None
        return np.asarray(np.where(slopes != 0, self.df, self.df.max()).min(axis=-1))

    @property
    def psi_varies(self) -> bool:
        """Whether each unit has its own coefficient on Wy."""
        return not (self.psi_model is None or isinstance(self.psi_model, ConstantPsi))

    def spillover(self, data: Data, z: Array | None = None) -> Spillover:
        """S at the estimate, for these data's weights and their z or another."""
        return spillover_at(data, self.psi_model, self.theta, z)

    def psi(self, z: Array) -> float | Array:
        """The coefficient on Wy, if there is one W: one number, or one a unit."""
        return 0.0 if self.psi_model is None else self.psi_model.values(self.theta, z)

    def psi_jacobian(self, z: Array) -> Array:
        """Of psi in its parameters, one row a unit."""
        assert self.psi_model is not None
        return self.psi_model.jacobian(self.theta, z)
