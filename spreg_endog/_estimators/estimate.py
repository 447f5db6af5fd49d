"""What an estimator returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._first_stage import FirstStage
from .._linalg.basis import Basis
from .._typing import Array
from .psi import ConstantPsi, Psi

if TYPE_CHECKING:
    from .control import ZEquation


class Noise(Protocol):
    """The error of a fitted equation, earlier stages included."""

    def covariance(self, t: Array) -> Array:
        """Covariance of t' times the error."""


@dataclass(frozen=True)
class Instruments:
    basis: Basis
    names: tuple[str, ...]
    dropped: tuple[str, ...]


@dataclass(frozen=True)
class Strength:
    """Conditional F of one endogenous variable on the excluded instruments."""

    name: str
    f: float
    df: int
    df_resid: int
    partial_r2: float
    is_lag: bool


@dataclass(frozen=True)
class Determinant:
    """log det S with tr(D_p G) and tr(D_p G D_q G), where D_p = d psi / d theta_p."""

    value: float
    traces: Array
    cross: Array
    diagonal: Array | None = None
    diagonal_slopes: Array | None = None
    probes: int = 0
    # With probes: a bound on the shift in rho, in standard errors.
    bound: float = 0.0


@dataclass(frozen=True)
class Implied:
    """Moments of the structural error: its link to each z, then sigma_v."""

    values: Array
    std_err: Array


@dataclass(frozen=True)
class Estimate:
    """`betas` runs: regressors, control terms, parameters of psi, lambda."""

    betas: Array
    vm: Array
    names: tuple[str, ...]
    u: Array
    xi: Array
    k_regressors: int
    k_controls: int = 0
    psi_model: Psi | None = ConstantPsi()  # noqa: RUF009 - it has no state
    has_lambda: bool = False
    converged: bool = True
    first_stage: FirstStage | None = None
    equation: "ZEquation | None" = None
    implied: Implied | None = None
    strength: tuple[Strength, ...] = ()
    instruments: Instruments | None = None
    # The regressors that the instruments stand for: filtered under GS2SLS.
    design: Array | None = None
    noise: Noise | None = None
    redundant: tuple[str, ...] = ()
    logll: float | None = None
    determinant: Determinant | None = None
    # The inverse Hessian's block for psi, whichever errors were asked for.
    spatial_vm: Array | None = None
    # Probes behind the error of lambda, where its traces are not exact.
    probes: int = 0

    @property
    def controls(self) -> slice:
        return slice(self.k_regressors, self.k_regressors + self.k_controls)

    @property
    def spatial(self) -> slice:
        return slice(self.controls.stop, len(self.betas) - self.has_lambda)

    @property
    def sig2(self) -> float:
        return float(self.xi @ self.xi / len(self.xi))

    def psi(self, z: Array) -> float | Array:
        if self.psi_model is None:
            return 0.0
        return self.psi_model.values(self.betas[self.spatial], z)

    def psi_jacobian(self, z: Array) -> Array:
        if self.psi_model is None:
            return np.empty((len(z), 0))
        return self.psi_model.jacobian(self.betas[self.spatial], z)
