"""The moments for lambda in a filtered IV fit, and the error that their solution adds.

With g the two moments, J their slope in lambda and Psi their covariance,

    estimated lambda - lambda = (J' Psi^-1 J)^-1 J' Psi^-1 g

g is a quadratic form in xi, plus a term that is linear in the equation's error, because
xi is a residual. The coefficients then move by -T'Mu times lambda's error.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data
from ..._linalg.basis import orthonormal
from ..iv import Noise
from ..lambda_moments import invert, minimise, moment_polynomials, projection_bias


@dataclass(frozen=True)
class Step:
    """IV at one lambda. The betas' error is `influence`' times the equation's."""

    lam: float
    betas: Array
    influence: Array
    design: Columns
    u: Array
    xi: Array


def moments_at(
    forms: QuadraticForms, step: Step, lagged_u: Array
) -> tuple[Array, Array, Array]:
    """The moments as polynomials in lambda, the columns A xi, and -d xi / d lambda.

    The coefficients follow lambda, so that slope is Mu net of the regressors.
    """
    xi_slope = lagged_u - step.design.values @ (step.influence.T @ lagged_u)
    moments = moment_polynomials(forms, step.xi + step.lam * xi_slope, xi_slope)
    moments[:, 0] += projection_bias(forms, step.xi, orthonormal(step.influence).q)
    return moments, np.column_stack(forms.apply(step.xi)), xi_slope


def linear_terms(step: Step, images: Array) -> Array:
    """The weights by which the equation's error reaches the moments through the fit."""
    return step.influence @ (-2 * step.design.values.T @ images)


class FilteredNoise:
    """The error of the filtered equation, with what estimating lambda adds to it.

    lambda's error is `linear`' (the error at the true lambda) + `quadratic`' xi.
    """

    def __init__(
        self, data: Data, forms: QuadraticForms, step: Step, at_true_lambda: Noise
    ) -> None:
        self.step = step
        self.at_true_lambda = at_true_lambda
        self.lagged_u = data.within(data.m.lag(step.u))
        moments, images, xi_slope = moments_at(forms, step, self.lagged_u)
        linear = linear_terms(step, images)
        quadratic = np.sqrt(2) * images

        # A kernel or a few clusters would make a poor weight, so it ignores them.
        kind = data.covariance
        working = kind if kind.independent else kind.white(data.n)
        sources = [*at_true_lambda(linear), ResidualSum.single(quadratic, step.xi)]
        weight = invert(working(sources, data.df()))
        self.next_lambda, self.j = minimise(moments, weight, data.m, step.lam)

        slope = 2 * images.T @ xi_slope
        variance = 1 / float(slope @ weight @ slope)
        mix = weight @ slope * variance
        if not kind.independent:
            quadratic = forms.residual_weights(kind, step.xi)
        self.std_err = variance**0.5
        self.linear = linear @ mix
        self.quadratic = quadratic @ mix

    def with_lambda(self, influence: Array) -> tuple[Array, Array]:
        """The arguments of `sources` for the coefficients' error, and lambda's."""
        padded = np.column_stack([influence, np.zeros(len(influence))])
        return padded, np.append(self.lagged_u @ influence, -1.0)

    def sources(self, t: Array, through_lambda: Array) -> list[ResidualSum]:
        """Of t' times the error at the true lambda, less multiples of lambda's."""
        linear = t - np.outer(self.linear, through_lambda)
        quadratic = -np.outer(self.quadratic, through_lambda)
        return [
            *self.at_true_lambda(linear),
            ResidualSum.single(quadratic, self.step.xi),
        ]

    def __call__(self, t: Array) -> list[ResidualSum]:
        return self.sources(t, self.lagged_u @ t)
