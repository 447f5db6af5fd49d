"""Scores that hold under any covariance, their root, and its sandwich.

The likelihood's score for a spatial parameter has a quadratic form, whose mean the
log-determinant's slope cancels only if errors are independent with equal variances.
Here the pairs that may be correlated are taken out of the form instead. For rho,

    score = ((Wy)'xi - xi'(A∘K)xi) / sigma^2,      A = Q G

and likewise for psi's index, lambda and kappa, with the matrices of feedback.py. The
other scores are the likelihood's. With time lags A is the response within a period, and
every score is also recentred for what comes from earlier ones: see recentred.py.
The root is no peak, so no likelihood goes with it.
Dense twin: tests/dense/robust.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._covariance.form_correction import FormCorrection, Matrices, Together
from ..._covariance.kinds import CovarianceEstimate, Source
from ..._covariance.masks import Masks
from ..._data.data import Data
from ..._linalg.logdet import Accuracy
from ..control.equations import Equation
from ..solver import Point, find_root, sandwich, score_length
from .coordinates import Coordinates
from .feedback import Feedback, FilterFeedback
from .function import Evaluation, Likelihood
from .recentred import Recentring

# How often a search may renew its Jacobian.
_MOST_ROUNDS = 12


def needs_robust_scores(data: Data) -> bool:
    """Every robust kind changes the scores, but for "qml", which is only a sandwich."""
    return data.covariance.name in ("white", "cluster", "hac")


def has_working_filters(data: Data) -> bool:
    """Whether the ties cover M's links, which would leave lambda and kappa no score."""
    if data.covariance.independent or not (data.error_lag or data.z_lag):
        return False
    return data.covariance.without_correlated_pairs_or_none(data.m.sparse) is None


@dataclass(frozen=True)
class _Forms:
    """The quadratic forms that one column of residuals puts in some scores."""

    # Those scores' parameters, and all that their matrices depend on.
    places: Array
    depend_on: Array
    # Which equation, y's or z's, and which of its columns.
    equation: int
    column: int
    matrices: Callable[[Array], Matrices]
    tied: FormCorrection


@dataclass(frozen=True)
class _Sample:
    """The residuals at some parameters x, with the densities' derivatives there."""

    x: Array
    at: Evaluation
    equations: list[Equation]
    # For each equation, Sigma^-1.
    precisions: list[Array]
    recentring: Recentring

    def sides(self, forms: _Forms) -> tuple[Array, Array]:
        """The two vectors of left'Ae: the residual times Sigma^-1, and the residual."""
        residuals = self.equations[forms.equation].residuals
        left = residuals @ self.precisions[forms.equation][forms.column]
        return left, residuals[:, forms.column]


@dataclass(frozen=True)
class _Gap:
    """What accurate tied images and shortfalls add to those that steer the search."""

    images: float | Array = 0.0
    shortfalls: float | Array = 0.0
    accuracy: Accuracy = Accuracy()  # noqa: RUF009


@dataclass(frozen=True)
class Scores:
    """The scores at one point, with their Jacobian and the parts of their variance."""

    at: Evaluation
    values: Array
    jacobian: Array
    # The scores are the sum of these sources, whose shares are s in s'Ks.
    sources: list[Source]
    between_clusters: Array
    accuracy: Accuracy

    def spread(self, rows: Array) -> tuple[CovarianceEstimate, Array]:
        """The covariance of `rows` times the scores, and their weights on xi."""
        data = self.at.equations.data
        sources = [
            replace(source, weights=[weights @ rows.T for weights in source.weights])
            for source in self.sources
        ]
        spread = data.covariance.estimate(sources, data.df())
        vm = spread.vm + sandwich(rows, self.between_clusters)
        return replace(spread, vm=vm), sources[0].weights[0]


class RobustScores:
    """In the `coordinates` of a likelihood. With `exact`, probes are a last resort."""

    def __init__(self, coordinates: Coordinates, exact: bool) -> None:
        self.coordinates = coordinates
        self.recentring = Recentring.of(coordinates, past_only=True)
        self.likelihood: Likelihood = coordinates.likelihood
        self.data = self.likelihood.data
        self.exact = exact
        self.is_large = not thresholds().is_small(self.data.n)
        self.forms = self._every_form()

    def _every_form(self) -> list[_Forms]:
        data = self.data
        equations = self.likelihood.equations
        places = np.arange(len(self.coordinates.origin))
        theta = places[equations.size :]
        lam = places[equations.lam]
        tied = data.form_correction(data.covariance, exact=self.exact)
        forms = [_Forms(theta, np.append(theta, lam), 0, 0, self._feedback, tied)]
        if has_working_filters(data):
            # Their forms lose only the diagonal.
            tied = data.form_correction(data.covariance.white(data.n), exact=self.exact)
        residuals = [(0, 0)] * len(lam) + [(1, j) for j in range(equations.h)]
        for place, residual in zip(places[equations.filters], residuals, strict=False):
            matrices = partial(self._filter_feedback, place)
            its_place = np.array([place])
            forms.append(_Forms(its_place, its_place, *residual, matrices, tied))
        return forms

    def _feedback(self, x: Array) -> Feedback:
        equations = self.likelihood.equations
        spillover = self.likelihood.spillover(x[equations.size :])
        return Feedback(spillover, float(x[equations.lam].sum()), rough=self.is_large)

    def _filter_feedback(self, place: int, x: Array) -> FilterFeedback:
        return FilterFeedback(self.data.m, float(x[place]), rough=self.is_large)

    def sample(self, x: Array, near: Recentring | None = None) -> _Sample | None:
        """None outside the stable range. The recentring keeps the gap of `near`."""
        found = self.likelihood.densities(*self.coordinates.split(x))
        if found is None:
            return None
        at, residuals = found
        equations = self.likelihood.equations.split(residuals)
        variances = [self.data.variance(each.residuals) for each in equations]
        precisions = list(map(np.linalg.inv, variances))
        return _Sample(x, at, equations, precisions, (near or self.recentring).at(x))

    def _images(self, forms: _Forms, sample: _Sample, masks: Masks) -> Array:
        e = sample.sides(forms)[1]
        return forms.tied.images(forms.matrices(sample.x), e, masks)

    def values(self, sample: _Sample, images: list[Array], gaps: list[_Gap]) -> Array:
        """The densities' gradient, less each form's tied pairs."""
        scores = sample.at.in_all().gradient + sample.recentring.total
        for forms, image, gap in zip(self.forms, images, gaps, strict=True):
            left = sample.sides(forms)[0]
            scores[forms.places] -= left @ (image + gap.images) + gap.shortfalls
        return scores

    def coarse_images(self, sample: _Sample) -> list[Array]:
        return [self._images(f, sample, f.tied.steering) for f in self.forms]

    def gaps(self, sample: _Sample, images: list[Array], vm: Array) -> list[_Gap]:
        """Measured here, given the steering `images` and a rough covariance."""
        gaps = []
        for forms, steering in zip(self.forms, images, strict=True):
            if forms.tied.coarse_suffices:
                gaps.append(_Gap())
                continue
            std_err = np.sqrt(np.abs(vm.diagonal()[forms.places]) * len(self.forms))
            matrices = forms.matrices(sample.x)
            found = forms.tied.measured(matrices, *sample.sides(forms), std_err)
            gaps.append(_Gap(found.images - steering, found.shortfalls, found.accuracy))
        return gaps

    def tied_jacobian(
        self, sample: _Sample, images: list[Array], *, final: bool = False
    ) -> Array:
        """Of the terms that are taken out, given the steering `images`."""
        jacobian = -sample.recentring.jacobian
        steps = self._steps(sample)
        for forms, image in zip(self.forms, images, strict=True):
            masks = forms.tied.steering
            if final and masks.probed and not self.is_large:
                masks = forms.tied.final
                image = self._images(forms, sample, masks)
            jacobian[forms.places] += self._through_residuals(
                forms, sample, image, masks
            )
            # Through the matrices, by differences.
            left = sample.sides(forms)[0]
            for place in forms.depend_on:
                x = sample.x.copy()
                x[place] += steps[place]
                moved = self._images(forms, replace(sample, x=x), masks)
                jacobian[forms.places, place] += left @ (moved - image) / steps[place]
        return jacobian

    def _steps(self, sample: _Sample) -> Array:
        """For the spatial parameters: small beside their room, yet above rounding."""
        share = 1e-3 if self.is_large else 1e-6
        equations = self.likelihood.equations
        m = self.data.m
        steps = np.zeros(len(sample.x))
        steps[equations.filters] = [
            share * m.spectrum.room(value) for value in sample.at.filters
        ]
        steps[equations.size :] = sample.at.spillover.steps(share)
        return steps

    def _through_residuals(
        self, forms: _Forms, sample: _Sample, images: Array, masks: Masks
    ) -> Array:
        """The Jacobian of left'(A∘K)e with A held, where left = R Sigma^-1 e_j.

        R is the equation's residuals and Sigma = R'R / df. With t = (A∘K)e and
        w = Sigma^-1 e_j, a change dR moves it by

            t'dR w + left'(A∘K) de - (Sigma^-1 R't)' dSigma w
        """
        equation = sample.equations[forms.equation]
        precision = sample.precisions[forms.equation]
        left = sample.sides(forms)[0]
        transposed = forms.tied.transposed_images(forms.matrices(sample.x), left, masks)
        w = precision[forms.column]
        u = precision @ (equation.residuals.T @ images)
        explained = equation.residuals @ u
        jacobian = np.zeros((images.shape[1], len(sample.x)))
        for j, places in enumerate(equation.places):
            through_variance = np.outer(left, u[j]) + w[j] * explained
            weights = w[j] * images - through_variance / self.data.df()
            if j == forms.column:
                weights += transposed
            # The slopes are minus the residuals' Jacobian.
            jacobian[:, places] -= weights.T @ equation.slopes[j]
        return jacobian

    def complete(
        self, sample: _Sample, images: list[Array], gaps: list[_Gap]
    ) -> Scores:
        """The scores here, with all that their variance needs."""
        size = len(sample.x)
        # For each equation and each of its residuals, the scores' weights on it.
        weights = []
        for equation, precision in zip(
            sample.equations, sample.precisions, strict=True
        ):
            weights.append(
                [np.zeros((self.data.n, size), order="F") for _ in precision]
            )
            for (j, k), value in np.ndenumerate(precision):
                weights[-1][k][:, equation.places[j]] += value * equation.slopes[j]
        self._share_out(sample, weights)
        accurate = [image + gap.images for image, gap in zip(images, gaps, strict=True)]
        for forms, image in zip(self.forms, accurate, strict=True):
            precision = sample.precisions[forms.equation][forms.column]
            for of_residual, value in zip(
                weights[forms.equation], precision, strict=True
            ):
                of_residual[:, forms.places] -= value * image
        return Scores(
            at=sample.at,
            values=self.values(sample, images, gaps),
            jacobian=sample.at.hessian - self.tied_jacobian(sample, images, final=True),
            sources=self._sources(sample, weights),
            between_clusters=self._between_clusters(sample, accurate),
            accuracy=sum((gap.accuracy for gap in gaps), Accuracy()),
        )

    def _share_out(self, sample: _Sample, weights: list[list[Array]]) -> None:
        """Give each row its part e_i^2 / e'e of the recentring, so as to centre it."""
        by_error = sample.recentring.by_error
        if not by_error.any():
            return
        residuals = np.hstack([each.residuals for each in sample.equations]).T
        for on_e, e, added in zip(chain(*weights), residuals, by_error, strict=True):
            on_e += np.outer(e / (e @ e), added)

    def _between_clusters(self, sample: _Sample, images: list[Array]) -> Array:
        """tr(C_p K C_q K), for each pair of forms in the same residual."""
        by_residual: dict[tuple[int, int], list[int]] = {}
        for j, forms in enumerate(self.forms):
            # A working filter's form lies within the clusters.
            if forms.tied.kind is self.data.covariance:
                by_residual.setdefault((forms.equation, forms.column), []).append(j)
        between = np.zeros((len(sample.x),) * 2)
        for members in by_residual.values():
            group = [self.forms[j] for j in members]
            places = np.concatenate([forms.places for forms in group])
            between[np.ix_(places, places)] = group[0].tied.between_clusters(
                Together([forms.matrices(sample.x) for forms in group]),
                *sample.sides(group[0]),
                np.hstack([images[j] for j in members]),
            )
        return between

    def _sources(self, sample: _Sample, weights: list[list[Array]]) -> list[Source]:
        """With what each equation was fitted on, for the leverage of its clusters."""
        equations = self.likelihood.equations
        kind = self.data.covariance
        fitted_on = [weights[0][0][:, equations.reported(len(sample.at.theta))]]
        if equations.h:
            fitted_on.append(equations.rows.x2)
        parts = zip(weights, sample.equations, fitted_on, strict=True)
        return [Source(w, each.residuals, kind.basis_of(x)) for w, each, x in parts]

    def at(self, x: Array, vm: Array) -> Scores:
        """The complete scores at x. `vm` is a rough covariance of the parameters."""
        sample = self.sample(x)
        assert sample is not None
        sample = replace(sample, recentring=sample.recentring.measured())
        images = self.coarse_images(sample)
        return self.complete(sample, images, self.gaps(sample, images, vm))


@dataclass(frozen=True)
class Root:
    """Where a search ended. Its complete `scores` cost as much again, so they wait."""

    at: Evaluation
    converged: bool
    scores: Callable[[], Scores]


def robust_root(likelihood: Likelihood, peak: Evaluation, exact: bool) -> Root:
    """The root nearest the likelihood's peak.

    The search steers by a few probes. The gap to accurate sums is then measured where
    it ended, and held while it goes on.
    """
    coordinates = Coordinates(likelihood, peak)
    scores = RobustScores(coordinates, exact)
    vm = rough_covariance(peak.hessian)
    tolerance = 1e-3 if scores.is_large else 1e-6
    gaps = [_Gap()] * len(scores.forms)
    sample = scores.sample(coordinates.origin)
    if sample is None:
        raise ValueError("The likelihood peaks on the edge of the stable range.")
    search = _Search(scores, sample, scores.coarse_images(sample), None)
    coarse_suffices = scores.recentring.coarse_suffices and all(
        forms.tied.coarse_suffices for forms in scores.forms
    )
    search, converged = search.root(gaps, vm, tolerance if coarse_suffices else 0.05)
    for _ in range(0 if coarse_suffices else 10):
        start = replace(search.sample, recentring=search.sample.recentring.measured())
        search = replace(search, sample=start)
        gaps = scores.gaps(start, search.images, vm)
        search, converged = search.root(gaps, vm, tolerance)
        step = search.sample.x - start.x
        moved = np.sqrt(abs(step @ peak.hessian @ step))
        # A gap changes by about this share of a standard error as the root moves one.
        drift = 3 / np.sqrt(likelihood.data.n)
        is_exact = not any(gap.accuracy.probes for gap in gaps)
        if not converged or moved * drift < (1e-4 if is_exact else 0.02):
            break
    complete = partial(scores.complete, search.sample, search.images, gaps)
    return Root(search.sample.at, converged, complete)


def rough_covariance(hessian: Array) -> Array:
    """The inverse of minus a Hessian, made positive where the likelihood is flat."""
    scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-300
    curvatures, axes = np.linalg.eigh(-hessian / np.outer(scale, scale))
    inverse = axes / np.abs(curvatures).clip(1e-10) @ axes.T
    return np.asarray(inverse / np.outer(scale, scale))


@dataclass(frozen=True)
class _Search:
    """A point on the way to the root. The tied terms' Jacobian is renewed seldom."""

    scores: RobustScores
    sample: _Sample
    images: list[Array]
    tied_jacobian: Array | None

    def _point(self, gaps: list[_Gap]) -> Point["_Search"]:
        values = self.scores.values(self.sample, self.images, gaps)
        jacobian = self.sample.at.hessian - self.tied_jacobian
        return Point(self.sample.x, 0.0, values, jacobian, self)

    def _moved(self, gaps: list[_Gap], x: Array) -> Point["_Search"] | None:
        sample = self.scores.sample(x, self.sample.recentring)
        if sample is None:
            return None
        images = self.scores.coarse_images(sample)
        return replace(self, sample=sample, images=images)._point(gaps)

    def root(
        self, gaps: list[_Gap], vm: Array, tolerance: float
    ) -> tuple["_Search", bool]:
        search = self
        for _ in range(_MOST_ROUNDS):
            is_fresh = search.tied_jacobian is None
            if is_fresh:
                jacobian = self.scores.tied_jacobian(search.sample, search.images)
                search = replace(search, tied_jacobian=jacobian)
            start = search._point(gaps)
            end, converged = find_root(
                partial(search._moved, gaps), start, vm, tolerance, max_iter=4
            )
            if converged:
                return end.details, True
            if is_fresh and score_length(end, vm) > 0.98 * score_length(start, vm):
                break
            search = replace(end.details, tied_jacobian=None)
        return end.details, False
