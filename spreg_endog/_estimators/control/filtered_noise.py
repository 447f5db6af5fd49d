"""This module estimates lambda from a filtered IV fit, and finds its sampling error.

With g the two moments, J minus their derivative in lambda and Psi their covariance,

    estimated lambda - lambda = (J' Psi^-1 J)^-1 J' Psi^-1 g

g is a quadratic form in xi. It also has a term that is linear in the equation's error,
because xi is a residual. The coefficients then move by -T'Mu times lambda's error.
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
class FilteredFit:
    """This is the IV fit at one lambda.

    `design` holds the filtered regressors, and `influence` is their n by k matrix T.
    `u` is the residual before the filter and the control terms, and `xi` is that after
    them.
    """

    lam: float
    betas: Array
    influence: Array
    design: Columns
    u: Array
    xi: Array


def moments_at(
    forms: QuadraticForms, step: FilteredFit, lagged_u: Array
) -> tuple[Array, Array, Array]:
    """Return the moments as polynomials in lambda, the columns A xi, and xi's slope.

    That slope is -d xi / d lambda. The coefficients follow lambda, so it is Mu net of
    its IV fit on the regressors.
    """
    xi_slope = lagged_u - step.design.values @ (step.influence.T @ lagged_u)
    moments = moment_polynomials(forms, step.xi + step.lam * xi_slope, xi_slope)
    moments[:, 0] += projection_bias(forms, step.xi, orthonormal(step.influence).q)
    return moments, np.column_stack(forms.apply(step.xi)), xi_slope


def linear_terms(step: FilteredFit, images: Array) -> Array:
    """Return the n by 2 weights by which the equation's error enters the moments.

    It enters through the coefficients. `images` holds the columns A xi.
    """
    return step.influence @ (-2 * step.design.values.T @ images)


class FilteredNoise:
    """This is the `Noise` of the filtered equation, with what estimating lambda adds.

    `next_lambda` is the GM estimate from this fit's residuals, and `j` is the minimum
    of its criterion. With e the equation's error at the true lambda, the error in
    lambda is `linear`'e + `quadratic`'xi.
    """

    def __init__(
        self,
        data: Data,
        forms: QuadraticForms,
        step: FilteredFit,
        at_true_lambda: Noise,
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
        sums = [*at_true_lambda(linear), ResidualSum.single(quadratic, step.xi)]
        weight = invert(working(sums, data.df()))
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
        """Return the arguments of `sums` for the errors of all k + 1 estimates.

        Those are the k coefficients, which have this `influence`, and then lambda.
        """
        padded = np.column_stack([influence, np.zeros(len(influence))])
        return padded, np.append(self.lagged_u @ influence, -1.0)

    def sums(self, t: Array, through_lambda: Array) -> list[ResidualSum]:
        """Write t'e - `through_lambda` times lambda's error as sums of residuals."""
        linear = t - np.outer(self.linear, through_lambda)
        quadratic = -np.outer(self.quadratic, through_lambda)
        return [
            *self.at_true_lambda(linear),
            ResidualSum.single(quadratic, self.step.xi),
        ]

    def __call__(self, t: Array) -> list[ResidualSum]:
        return self.sums(t, self.lagged_u @ t)
