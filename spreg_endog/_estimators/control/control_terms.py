"""This module sets up z's equation, and passes its error on through the control terms.

Qu and Lee (2015), section 2.3, assume that the error v has E(v | eps) = eps delta. With
eps among the regressors, W can then be taken as given. Their section 5 makes that mean
a polynomial. If eps is spatially dependent, M eps is a control term too, so that v may
be correlated with eps or with its innovation eps - kappa M eps.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._data.data import Columns, Data, join
from ..._linalg.basis import orthonormal
from ..iv import Strength, instrument_set, strengths
from ..z_equation import Control, ZEquation


def z_equation(data: Data, control: Control) -> ZEquation:
    """Fit equation (2.1), z on [1, x, q], by least squares.

    Spatially lagged regressors are left out, because W may depend on z.
    """
    exogenous = join([data.included, data.excluded])
    data.require_rows(
        max(data.regressors.k + data.z.k * (control.degree + data.z_lag), exogenous.k)
        + 1
    )
    data.require_variation(data.z)
    z, exogenous = (
        Columns(data.net_of_effects(v.values), v.names)
        for v in (data.scaled(data.z), exogenous)
    )
    equation = ZEquation(z, instrument_set([exogenous]))
    excluded = (equation.basis.rank - exogenous.k + data.excluded.k) // data.n_regimes
    if data.z_in_x and excluded < data.z.k:
        asked = "z's line beside its own terms" if data.z_terms.k else "z_in_x=True"
        raise ValueError(
            f"{asked} needs an excluded instrument in q for each of the {data.z.k} "
            f"columns of z, but q has {excluded} beyond x. Without instruments, "
            "use Copula_SAR."
        )
    equation.require_residuals(exogenous, "variables of the z equation")
    return equation


def z_strengths(data: Data, equation: ZEquation) -> tuple[Strength, ...]:
    """Return the first-stage F of each z, if there are instruments q.

    If the z are regressors, each F is conditional on the other z.
    """
    included = data.included.k
    out: list[Strength] = []
    for j in range(data.z.k if equation.basis.rank > included else 0):
        group = data.z if data.z_in_x else data.z.take(slice(j, j + 1))
        # As regressors, z need instruments in every regime.
        group = data.split(group) if data.z_in_x else data.scaled(group)
        design = join([data.included, group])
        basis = equation.basis
        if equation.kappa is not None or data.absorbed is not None:
            # The F test needs independent errors.
            kappa = 0.0 if equation.kappa is None else float(equation.kappa[j])
            design = Columns(data.filter(kappa, design.values), design.names)
            basis = orthonormal(data.filter(kappa, basis.q))
        places = range(included + j * data.z_in_x, design.k, data.z.k)
        out += strengths(data, design, places, basis, lag=False)
    return tuple(out)


@dataclass(frozen=True)
class ControlNoise:
    """This is the `Noise` of equation (3.2): xi + P eps delta, with covariance Pi.

    The second term arises because the control terms use an estimate of Gamma.
    """

    xi: Array
    equation: ZEquation
    control: Control
    delta: Array

    def __call__(self, t: Array) -> list[ResidualSum]:
        carried = self.control.carried(self.equation.eps, self.delta, t)
        loadings = [self.equation.basis.q.T @ each for each in carried]
        return [ResidualSum.single(t, self.xi), self.equation.noise(loadings)]

    def solve(self, v: Array) -> Array:
        """Return Pi^-1 v up to scale, under equal variances.

        Pi / sigma_xi^2 = I + A S A'. Here A is the derivative of C delta in Gamma, and
        S is the variance of the estimated Gamma over sigma_xi^2. By Woodbury's identity
        the inverse is I - A (I + S A'A)^-1 S A'.
        """
        a = self._response_to_gamma()
        s = self._variance_of_gamma()
        inner = np.eye(len(s)) + s @ (a.T @ a)
        return v - a @ np.linalg.solve(inner, s @ (a.T @ v))

    def _response_to_gamma(self) -> Array:
        """Return A, n by m h, for each z's coefficients on the orthonormal basis."""
        q = self.equation.basis.q
        slopes = self.control.slopes(self.equation.eps, self.delta)
        parts = [q * slope[:, None] for slope in slopes.T]
        if self.control.m is not None:
            lagged = self.control.m.lag(q)
            on_lag = self.control.on_lag(self.delta, len(parts))
            for part, delta in zip(parts, on_lag, strict=True):
                part += delta * lagged
        return np.hstack(parts)

    def _variance_of_gamma(self) -> Array:
        """Return S, the m h by m h variance of those coefficients over sigma_xi^2."""
        equation = self.equation
        eta = equation.innovations(equation.eps)
        ratios = eta.T @ eta / (self.xi @ self.xi)
        innovation_weights = equation.innovation_weights
        grams = np.block(
            [
                [left.T @ right for right in innovation_weights]
                for left in innovation_weights
            ]
        )
        rank = equation.basis.rank
        return np.kron(ratios, np.ones((rank, rank))) * grams
