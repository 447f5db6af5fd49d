"""This module has scores that stay valid for heteroskedastic or correlated errors.

The likelihood's score for a spatial parameter holds a quadratic form. The slope of the
log-determinant cancels its mean only if the errors are independent with equal
variances. Here the pairs of rows that may be correlated are taken out of the form
instead. With K_ij = 1 for such a pair and ∘ the elementwise product, rho has

    score = ((Wy)'xi - xi'(A∘K)xi) / sigma^2,      A = Q G

The same is done for psi's index, lambda and kappa, with the matrices of feedback.py.
The other scores are those of the likelihood. With time lags, A is the response within a
period, and recentred.py corrects every score for what comes from earlier periods. The
root of these scores maximises nothing, so the fit has no log-likelihood.

Dense twin: tests/dense/robust.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Self

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._covariance.form_correction import Concatenated, FormCorrection, Matrices
from ..._covariance.kinds import CovarianceEstimate, ResidualSum
from ..._covariance.pair_products import CorrelatedPairs
from ..._data.data import Data
from ..._linalg.traces import Accuracy
from ..control.equations import Equation
from ..solver import sandwich
from .coordinates import Coordinates
from .feedback import Feedback, FilterFeedback
from .function import Evaluation, NormalLikelihood
from .recentred import Recentring
from .root import CorrectedScores

# The positions of y's equation and of z's among the equations.
OUTCOME, FIRST_STAGE = 0, 1


def has_working_filters(data: Data) -> bool:
    """Return whether the clusters or the kernel cover the links of M.

    Removing the correlated pairs would then leave lambda and kappa no score. They are
    estimated as if the rows were independent, and serve only to filter the data.
    """
    if data.covariance.independent or not (data.error_lag or data.z_lag):
        return False
    return data.covariance.without_correlated_pairs_or_none(data.m.sparse) is None


@dataclass(frozen=True, kw_only=True)
class QuadraticScore:
    """These scores hold quadratic forms e'Ae in one residual e, with one A each."""

    # The positions of the scores' parameters, and of all that the A depend on.
    parameters: Array
    depends_on: Array
    # e is this column of this equation's residuals.
    equation: int
    column: int
    # This function gives the A at a value of all the parameters.
    matrices: Callable[[Array], Matrices]
    correction: FormCorrection


@dataclass(frozen=True)
class _CoarseError:
    """This is what must be added to a form's coarse correction to make it accurate."""

    images: float | Array = 0.0
    remaining_means: float | Array = 0.0
    accuracy: Accuracy = Accuracy()  # noqa: RUF009


class RobustScores:
    """This class lists the quadratic forms in the scores, and evaluates the scores.

    With `exact`, the corrections use probes only as a last resort.
    """

    def __init__(self, coordinates: Coordinates, exact: bool) -> None:
        self.coordinates = coordinates
        self.recentring = Recentring.of(coordinates, past_only=True)
        self.likelihood: NormalLikelihood = coordinates.likelihood
        self.data = self.likelihood.data
        self.is_large = not thresholds().is_small(self.data.n)
        self.forms = self._every_form(exact)

    def _every_form(self, exact: bool) -> list[QuadraticScore]:
        """List the forms of any theta, of any lambda, and then of each kappa."""
        data = self.data
        equations = self.likelihood.equations
        places = np.arange(len(self.coordinates.origin))
        theta = places[equations.size :]
        lam = places[equations.lam]
        correction = data.form_correction(data.covariance, exact=exact)
        of_theta = QuadraticScore(
            parameters=theta,
            depends_on=np.append(theta, lam),
            equation=OUTCOME,
            column=0,
            matrices=self._feedback,
            correction=correction,
        )
        if has_working_filters(data):
            # Their forms lose only the diagonal.
            correction = data.form_correction(
                data.covariance.white(data.n), exact=exact
            )
        filters = [(place, OUTCOME, 0) for place in lam]
        filters += [(p, FIRST_STAGE, j) for j, p in enumerate(places[equations.kappa])]
        return [of_theta] * bool(len(theta)) + [
            QuadraticScore(
                parameters=np.array([place]),
                depends_on=np.array([place]),
                equation=equation,
                column=column,
                matrices=partial(self._filter_feedback, place),
                correction=correction,
            )
            for place, equation, column in filters
        ]

    def _feedback(self, x: Array) -> Feedback:
        equations = self.likelihood.equations
        spillover = self.likelihood.spillover(x[equations.size :])
        return Feedback(spillover, float(x[equations.lam].sum()), rough=self.is_large)

    def _filter_feedback(self, place: int, x: Array) -> FilterFeedback:
        return FilterFeedback(self.data.m, float(x[place]), rough=self.is_large)

    def coarse(
        self, x: Array, near: "RobustPoint | None" = None
    ) -> "RobustPoint | None":
        """Return the coarse scores at x, or None if x is outside the stable range.

        Any errors that were measured at the point `near` are carried over.
        """
        found = self.likelihood.densities(*self.coordinates.split(x))
        if found is None:
            return None
        at, residuals = found
        equations = self.likelihood.equations.split(residuals)
        variances = [self.data.variance(each.residuals) for each in equations]
        images = []
        for form in self.forms:
            e = equations[form.equation].residuals[:, form.column]
            pairs = form.correction.coarse
            images.append(form.correction.images(form.matrices(x), e, pairs))
        return RobustPoint(
            x=x,
            at=at,
            model=self,
            equations=equations,
            precisions=list(map(np.linalg.inv, variances)),
            recentring=(near or self).recentring.at(x),
            images=images,
            errors=near.errors if near else [_CoarseError()] * len(self.forms),
        )

    def at(self, x: Array, vm: Array) -> "RobustPoint":
        """Return the accurate scores at x. `vm` is a rough covariance of x."""
        point = self.coarse(x)
        assert point is not None
        return point.measured(vm)


@dataclass(frozen=True, kw_only=True)
class RobustPoint(CorrectedScores):
    """These are the robust scores at one x, with their Jacobian and their variance.

    `at` has no log-determinants, because the correction takes their place.
    """

    model: RobustScores
    # For y and for z: the residuals, and the inverse of their covariance Sigma.
    equations: list[Equation]
    precisions: list[Array]
    recentring: Recentring
    # For each form: the coarse (A∘K)e, n by its parameters, and the error in that.
    images: list[Array]
    errors: list[_CoarseError]

    @property
    def coarse_suffices(self) -> bool:
        of_forms = (form.correction.coarse_suffices for form in self.model.forms)
        return self.recentring.coarse_suffices and all(of_forms)

    @property
    def accuracy(self) -> Accuracy:
        """Return the accuracy of the probes behind the correction."""
        return sum((error.accuracy for error in self.errors), Accuracy())

    def _sides(self, form: QuadraticScore) -> tuple[Array, Array]:
        """Return the vectors in left'Ae: a column of R Sigma^-1, and that of R."""
        residuals = self.equations[form.equation].residuals
        left = residuals @ self.precisions[form.equation][form.column]
        return left, residuals[:, form.column]

    @cached_property
    def correction(self) -> Array:
        total = self.recentring.total
        parts = zip(self.model.forms, self.images, self.errors, strict=True)
        for form, images, error in parts:
            removed = self._sides(form)[0] @ (images + error.images)
            total[form.parameters] -= removed + error.remaining_means
        return total

    def moved(self, x: Array) -> "RobustPoint | None":
        return self.model.coarse(x, near=self)

    def measured(self, vm: Array) -> Self:
        errors = []
        for form, coarse in zip(self.model.forms, self.images, strict=True):
            if form.correction.coarse_suffices:
                errors.append(_CoarseError())
                continue
            std_err = np.sqrt(np.abs(vm.diagonal()[form.parameters]) * len(self.images))
            matrices = form.matrices(self.x)
            found = form.correction.measured(matrices, *self._sides(form), std_err)
            errors.append(
                _CoarseError(
                    found.images - coarse, found.remaining_means, found.accuracy
                )
            )
        return replace(self, recentring=self.recentring.measured(), errors=errors)

    def refined(self, distance: float) -> tuple[Self, bool]:
        # The measured error changes by about 3 / sqrt(n) of the distance moved.
        drift = 0.0 if self.coarse_suffices else 3 * distance / np.sqrt(len(self.at.xi))
        return self, drift < (0.02 if self.accuracy.probes else 1e-4)

    @cached_property
    def correction_jacobian(self) -> Array:
        return self._differentiate(final=False)

    @property
    def jacobian(self) -> Array:
        """Return the p by p Jacobian of the scores, accurate enough for a sandwich."""
        return self.at.hessian + self._differentiate(final=not self.model.is_large)

    def _differentiate(self, *, final: bool) -> Array:
        """Return the correction's Jacobian. With `final`, it avoids coarse probes."""
        jacobian = self.recentring.jacobian.copy()
        steps = self._steps()
        for form, images in zip(self.model.forms, self.images, strict=True):
            correction = form.correction
            left, e = self._sides(form)
            pairs = correction.coarse
            if final and pairs.probed:
                pairs = correction.final
                images = correction.images(form.matrices(self.x), e, pairs)
            jacobian[form.parameters] -= self._through_residuals(form, images, pairs)
            # The part through the matrices is found by forward differences.
            for place in form.depends_on:
                x = self.x.copy()
                x[place] += steps[place]
                change = correction.images(form.matrices(x), e, pairs) - images
                jacobian[form.parameters, place] -= left @ change / steps[place]
        return jacobian

    def _steps(self) -> Array:
        """Return the step of each spatial parameter in the forward differences."""
        share = 1e-3 if self.model.is_large else 1e-6
        equations = self.at.equations
        m = self.model.data.m
        steps = np.zeros(len(self.x))
        steps[equations.filters] = [
            share * m.spectrum.room(value) for value in self.at.filters
        ]
        steps[equations.size :] = self.at.spillover.steps(share)
        return steps

    def _through_residuals(
        self, form: QuadraticScore, images: Array, pairs: CorrelatedPairs
    ) -> Array:
        """Return the Jacobian of left'(A∘K)e with A held fixed.

        R is the equation's residuals, Sigma = R'R / df, w is a column of Sigma^-1 and
        left = R w. With t = (A∘K)e, a change dR moves the form by

            t'dR w + left'(A∘K) de - (Sigma^-1 R't)' dSigma w
        """
        equation = self.equations[form.equation]
        precision = self.precisions[form.equation]
        left = self._sides(form)[0]
        transposed = form.correction.transposed_images(
            form.matrices(self.x), left, pairs
        )
        w = precision[form.column]
        u = precision @ (equation.residuals.T @ images)
        explained = equation.residuals @ u
        jacobian = np.zeros((images.shape[1], len(self.x)))
        for j, places in enumerate(equation.places):
            through_variance = np.outer(left, u[j]) + w[j] * explained
            weights = w[j] * images - through_variance / self.model.data.df()
            if j == form.column:
                weights += transposed
            # The slopes are minus the residuals' Jacobian.
            jacobian[:, places] -= weights.T @ equation.slopes[j]
        return jacobian

    def covariance(self, rows: Array) -> tuple[CovarianceEstimate, Array]:
        """Return the covariance of `rows` (r by p) times the scores.

        The second result holds the n by r weights that those combinations put on xi.
        """
        data = self.model.data
        pairs = zip(self.images, self.errors, strict=True)
        images = [coarse + error.images for coarse, error in pairs]
        sums = [
            replace(each, weights=[weights @ rows.T for weights in each.weights])
            for each in self._residual_sums(images)
        ]
        covariance = data.covariance.estimate(sums, data.df())
        vm = covariance.vm + sandwich(rows, self._between_clusters(images))
        return replace(covariance, vm=vm), sums[OUTCOME].weights[0]

    def _residual_sums(self, images: list[Array]) -> list[ResidualSum]:
        """Write the scores as weighted sums of residuals, one sum for each equation."""
        data, equations = self.model.data, self.at.equations
        # For each equation and each of its residuals, the n by p weights on it.
        weights = []
        for equation, precision in zip(self.equations, self.precisions, strict=True):
            weights.append(
                [np.zeros((data.n, len(self.x)), order="F") for _ in precision]
            )
            for (j, k), value in np.ndenumerate(precision):
                weights[-1][k][:, equation.places[j]] += value * equation.slopes[j]
        by_error = self.recentring.by_error
        if by_error.any():
            # Row i takes the share e_i^2 / e'e of the recentring, which centres it.
            residuals = np.hstack([each.residuals for each in self.equations]).T
            for on_e, e, added in zip(
                chain(*weights), residuals, by_error, strict=True
            ):
                on_e += np.outer(e / (e @ e), added)
        for form, image in zip(self.model.forms, images, strict=True):
            precision = self.precisions[form.equation][form.column]
            for on_e, value in zip(weights[form.equation], precision, strict=True):
                on_e[:, form.parameters] -= value * image
        # The leverage of a cluster depends on what its equation was fitted on.
        fitted_on = [weights[OUTCOME][0][:, equations.reported(len(self.at.theta))]]
        if equations.h:
            fitted_on.append(equations.rows.x2)
        return [
            ResidualSum(on_e, each.residuals, data.covariance.basis_of(x))
            for on_e, each, x in zip(weights, self.equations, fitted_on, strict=True)
        ]

    def _between_clusters(self, images: list[Array]) -> Array:
        """Return tr(C_p K C_q K) for each pair of forms in the same residual.

        This is the covariance that the forms create between clusters.
        """
        forms = self.model.forms
        by_residual: dict[tuple[int, int], list[int]] = {}
        for j, form in enumerate(forms):
            # A working filter's form lies within the clusters.
            if form.correction.kind is self.model.data.covariance:
                by_residual.setdefault((form.equation, form.column), []).append(j)
        between = np.zeros((len(self.x),) * 2)
        for members in by_residual.values():
            group = [forms[j] for j in members]
            places = np.concatenate([form.parameters for form in group])
            between[np.ix_(places, places)] = group[0].correction.between_clusters(
                Concatenated([form.matrices(self.x) for form in group]),
                *self._sides(group[0]),
                np.hstack([images[j] for j in members]),
            )
        return between


def robust_root(
    likelihood: NormalLikelihood, peak: Evaluation, exact: bool
) -> RobustPoint:
    """Search for the root of the robust scores, from the likelihood's peak."""
    coordinates = Coordinates(likelihood, peak)
    scores = RobustScores(coordinates, exact)
    start = scores.coarse(coordinates.origin)
    if start is None:
        raise ValueError("The likelihood peaks on the edge of the stable range.")
    return start.root(
        start.correction_jacobian,
        rough_covariance(peak.hessian),
        tolerance=1e-3 if scores.is_large else 1e-6,
        coarse_tolerance=0.05,
    )


def rough_covariance(hessian: Array) -> Array:
    """Return the inverse of minus a Hessian, made positive definite if it is not."""
    scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-300
    curvatures, axes = np.linalg.eigh(-hessian / np.outer(scale, scale))
    inverse = axes / np.abs(curvatures).clip(1e-10) @ axes.T
    return np.asarray(inverse / np.outer(scale, scale))
