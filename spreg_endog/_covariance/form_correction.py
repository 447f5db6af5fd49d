"""This module corrects a quadratic form e'Ae so that its mean is zero.

The scores of spatial coefficients hold such forms. Only pairs of rows whose errors may
be correlated give the form a mean, so those pairs are removed:

    e'Ae - e'(A∘K)e

The variance of what is left is s'Ks + tr(CKCK). Here s holds each row's contribution,
and C = diag(e) (A∘(1 - K)) diag(e) is the part of the form that links different
clusters. Dense twin: tests/dense/robust.py.

Let Q be the projection that removes fixed effects. It shrinks the residuals of groups
that are not nested in the clusters, so in the correlated pairs e is scaled by D =
diag(Q_ii)^-1/2. If two correlated rows share such a group, the mean tr((A∘K)(I - DQD))
remains. It is called the remaining mean, and is subtracted too. The form's mean is then
exactly zero for independent errors of equal variance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._linalg.operator import Operator
from .._linalg.probes import regress
from .._linalg.products import inner
from .._linalg.row_scale import UNSCALED, RowScale
from .._linalg.traces import (
    CONFIDENCE,
    SEED,
    Accuracy,
    ProbingLoop,
    affordable_probes,
    signs,
)
from .._projection.effects import leverage_in
from .kinds import Covariance
from .nested_effects import covered_by_kernel, nested_groups
from .pair_products import (
    CorrelatedPairs,
    Forms,
    SparseApproximation,
    block_width,
    random_columns,
)
from .pairs import Partition, Term

# Probes aim to move an estimate by under this many standard errors.
TOLERANCE = 0.05


class Matrices(Protocol):
    """This protocol describes square matrices that are known only by their products."""

    def __call__(self, v: Array) -> list[Array]:
        """Return A v for each matrix A, where v is n x k."""

    def transposed(self, v: Array) -> list[Array]:
        """Return A'v for each matrix A."""

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]:
        """Return d, W and U for each A, which is close to diag(d) W (a I + b U)."""


@dataclass(frozen=True)
class Concatenated:
    """This class joins several sets of `Matrices`, one after another."""

    parts: Sequence[Matrices]

    def __call__(self, v: Array) -> list[Array]:
        return [image for part in self.parts for image in part(v)]

    def transposed(self, v: Array) -> list[Array]:
        return [image for part in self.parts for image in part.transposed(v)]

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]:
        return [each for part in self.parts for each in part.leading_terms()]


@dataclass(frozen=True)
class AccurateCorrection:
    """This record holds the corrections of p forms, and their accuracy.

    `images` is n x p, with D(A∘K)De for each form. `remaining_means` has length p.
    """

    images: Array
    remaining_means: Array
    accuracy: Accuracy


class FormCorrection:
    """This class corrects the forms whose matrices are A = Q B, for `Matrices` B.

    Q is the `projection`. `factors` holds the group codes of the fixed effects, and
    `only_factors` says that Q removes nothing else. With `exact`, probes are used only
    for far larger problems. `parts` labels sets of rows, such as a panel's periods,
    between which no B has a link. `row_scale` holds any observation weights.

    There are two versions of K's pairs. `coarse` uses few probes, for the steps of a
    search. `final` is exact for many more clusters.
    """

    def __init__(
        self,
        kind: Covariance,
        n: int,
        projection: Callable[[Array], Array],
        factors: Sequence[Array],
        *,
        only_factors: bool,
        exact: bool,
        parts: Array | None = None,
        row_scale: RowScale = UNSCALED,
    ) -> None:
        self.row_scale = row_scale
        self.kind = kind
        self.n = n
        self.projection = projection
        self.factors = factors
        self.only_factors = only_factors
        self.parts = np.zeros(n, int) if parts is None else parts
        probes = max(2, thresholds().coarse_entries // n)
        self.exact_limit = max(
            64, (100 if exact else 1) * thresholds().exact_entries // n
        )
        self.coarse = CorrelatedPairs(kind.terms, n, limit=probes, probes=probes)
        self.final = CorrelatedPairs(
            kind.terms, n, limit=self.exact_limit, probes=probes
        )

    @cached_property
    def _in_uncovered_group(self) -> list[Array]:
        """Return, for each factor, the rows whose group is not nested in K."""
        flags = []
        for codes in self.factors:
            covered = np.zeros(codes.max() + 1, bool)
            for way in self.kind.clusters:
                covered |= nested_groups(codes, way.codes)
            if self.kind.kernel is not None:
                covered |= covered_by_kernel(self.kind.kernel, codes)
            flags.append(~covered[codes])
        return flags

    @cached_property
    def scale(self) -> Array:
        """Return D's diagonal. A row alone in its group keeps a scale of one."""
        kept_share = np.ones(self.n)
        for codes, uncovered in zip(
            self.factors, self._in_uncovered_group, strict=True
        ):
            leverage = leverage_in(codes, self.row_scale)
            kept_share *= np.where(uncovered & (leverage < 1), 1 - leverage, 1.0)
        return kept_share**-0.5

    @cached_property
    def has_remaining_mean(self) -> bool:
        """Return whether the forms may still have a mean after the scaling by D."""
        if not self.factors:
            return False
        term = self.kind.terms[0]
        if len(self.kind.terms) > 1 or not isinstance(term, Partition):
            return True
        for codes, uncovered in zip(
            self.factors, self._in_uncovered_group, strict=True
        ):
            meetings = (
                codes[uncovered].astype(np.int64) * term.count + term.codes[uncovered]
            )
            if len(pd.unique(meetings)) < len(meetings):
                return True
        return not self.only_factors

    @property
    def coarse_suffices(self) -> bool:
        """Return whether the coarse correction is already exact."""
        return not (self.coarse.probed or self.has_remaining_mean)

    def _forward(self, matrices: Matrices) -> Forms:
        return lambda v: list(map(self.projection, matrices(v)))

    def _backward(self, matrices: Matrices) -> Forms:
        return lambda v: matrices.transposed(self.projection(v))

    def images(self, matrices: Matrices, e: Array, pairs: CorrelatedPairs) -> Array:
        """Return D(A∘K)De for each of the p forms, as an n x p array."""
        return self.scale[:, None] * pairs.product(
            self._forward(matrices), self.scale * e
        )

    def transposed_images(
        self, matrices: Matrices, e: Array, pairs: CorrelatedPairs
    ) -> Array:
        """Return D(A∘K)'De for each of the p forms, as an n x p array."""
        return self.scale[:, None] * pairs.product(
            self._backward(matrices), self.scale * e
        )

    def measured(
        self, matrices: Matrices, left: Array, e: Array, std_err: Array
    ) -> AccurateCorrection:
        """Return the correction accurately enough for the p scores left'(A∘K)e.

        `std_err` holds the standard errors of those scores' parameters. Probes are
        added until they move the estimates by less than `TOLERANCE` standard errors.
        """
        forms = self._forward(matrices)
        scaled = self.scale * e
        probed = self.final.probed
        exact = tuple(term for term in self.kind.terms if term not in probed)
        images = np.zeros((self.n, len(std_err)))
        images += CorrelatedPairs(exact, self.n, self.exact_limit, 0).product(
            forms, scaled
        )
        means = np.zeros(len(std_err))
        accuracy = Accuracy()
        if probed or self._probes_means:
            rest, means, accuracy = self._by_probes(
                matrices, self.scale * left, scaled, std_err
            )
            images += rest
        if self.has_remaining_mean and not self._probes_means:
            means = self._exact_remaining_means(matrices)
        return AccurateCorrection(self.scale[:, None] * images, means, accuracy)

    @property
    def _probes_means(self) -> bool:
        """Return whether there are remaining means, and too many rows to be exact."""
        return self.has_remaining_mean and self.n > self.exact_limit

    def _by_probes(
        self, matrices: Matrices, left: Array, e: Array, std_err: Array
    ) -> tuple[Array, Array, Accuracy]:
        """Estimate the images over K's probed terms, and any probed remaining means.

        `left` and `e` are already scaled by D. The accuracy of both is returned too.
        """
        forms = self._forward(matrices)
        probed = self.final.probed
        approximations = _approximations(matrices, forms, self.n) if probed else []
        cost = matrices.leading_terms()[0][2].cost
        estimates = bool(probed) + self._probes_means
        most = affordable_probes(cost, 60 * cost.lag * len(self.kind.terms) * estimates)
        loop = ProbingLoop(TOLERANCE, least=8, most=int(most))
        rng = np.random.default_rng(SEED + 2)
        width = min(block_width(self.n), 32)
        images = np.zeros((self.n, len(std_err)))
        means = np.zeros(len(std_err))
        # This has a row for each probe, with its effect on the scores.
        scores = np.empty((0, len(std_err)))
        while loop.continues():
            block = np.zeros((width, len(std_err)))
            for term in probed:
                # These probes estimate (R∘K)e, where R is A less its approximation.
                left_signs, right_signs = random_columns(term, rng, width)
                v = right_signs * e[:, None]
                for p, image in enumerate(forms(v)):
                    draws = left_signs * (image - approximations[p] @ v)
                    images[:, p] += draws.sum(axis=1)
                    block[:, p] += left @ draws
            if self._probes_means:
                draws = self._remaining_mean_draws(forms, rng, width)
                means += draws.sum(axis=0)
                block += draws
            scores = np.vstack([scores, block])
            noise = scores.std(axis=0, ddof=1) / np.sqrt(len(scores))
            move = float(np.linalg.norm(np.nan_to_num(noise * std_err)))
            loop.record(width, CONFIDENCE * move)
        images /= loop.count
        for p, approximation in enumerate(approximations):
            images[:, p] += approximation.product_over(probed, e)
        return images, means / loop.count, loop.accuracy

    def _unexplained_by_scale(self, v: Array) -> Array:
        """Return (I - DQD) v."""
        scale = self.scale[:, None]
        return v - scale * self.projection(scale * v)

    @cached_property
    def _places(self) -> Array:
        """Return each row's position within its part."""
        return pd.Series(self.parts).groupby(self.parts).cumcount().to_numpy()

    def _remaining_mean_weights(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of V and C such that the remaining mean is the sum of C∘(B V).

        That mean is the sum of B∘(Q(K∘(I - DQD))), in which only pairs within a part
        count. B links no two parts, so they can share the columns V of an identity.
        """
        width = block_width(self.n)
        for places in _in_blocks(np.arange(self._places.max() + 1), width):
            v = self._places[:, None] == places
            weights = np.zeros(v.shape, order="F")
            for columns in _in_blocks(np.flatnonzero(v.any(axis=1)), width):
                identity = np.zeros((self.n, len(columns)), order="F")
                identity[columns, np.arange(len(columns))] = 1.0
                unexplained = self._unexplained_by_scale(identity)
                unexplained *= sum(
                    _columns_of(term, columns) for term in self.kind.terms
                )
                i, j = np.nonzero(self.parts[:, None] == self.parts[columns])
                at = self._places[columns[j]] - places[0]
                weights[i, at] = self.projection(unexplained)[i, j]
            yield np.asfortranarray(v, float), weights

    @cached_property
    def _held_weights(self) -> list[tuple[Array, Array]]:
        """Keep the blocks of V and C, which depend on no parameter, if they are few."""
        fits = self.n * (self._places.max() + 1) <= thresholds().exact_entries
        return list(self._remaining_mean_weights()) if fits else []

    def _exact_remaining_means(self, matrices: Matrices) -> Array:
        sums = [
            [inner(weights, image) for image in matrices(v)]
            for v, weights in self._held_weights or self._remaining_mean_weights()
        ]
        return np.asarray(np.sum(sums, axis=0))

    def _remaining_mean_draws(
        self, forms: Forms, rng: np.random.Generator, width: int
    ) -> Array:
        """Draw unbiased estimates of the remaining means, as a `width` x p array."""
        noise = signs(rng, self.n, width)
        weights = self._unexplained_by_scale(noise)
        scores: float | Array = 0.0
        for term in self.kind.terms:
            left, right = random_columns(term, rng, width)
            images = np.array(forms(right * noise))
            scores = scores + np.einsum("ij,pij->jp", left * weights, images)
        return np.asarray(scores)

    def between_clusters(
        self, matrices: Matrices, left: Array, e: Array, images: Array
    ) -> Array:
        """Return the p x p matrix of tr(C_j K C_k K), given the forms' `images` of e.

        For one way of clustering this is the sum over clusters c != d of F_cd F_dc,
        where F_cd = left_c' A_cd e_d.
        """
        term = self.kind.terms[0]
        if len(self.kind.terms) > 1 or not isinstance(term, Partition):
            return self._between_by_entries(matrices, left, e)
        forward = self._forward(matrices)
        backward = self._backward(matrices)
        within = term.sums(left[:, None] * images).T[..., None]
        left = (self.scale * left)[:, None]
        e = (self.scale * e)[:, None]
        probes = max(self.final.probes, min(16, 20_000 // term.count))
        total = np.zeros((images.shape[1],) * 2)
        pairs = CorrelatedPairs((term,), self.n, self.exact_limit, probes)
        for _, column in pairs:
            values = term.sums(column) / term.sums(np.ones((self.n, 1)))
            rows = np.array([term.sums(left * a) for a in forward(column * e)])
            columns = np.array([term.sums(e * a) for a in backward(column * left)])
            total += np.einsum(
                "pcj,qcj->pq", rows - within * values, columns - within * values
            )
        return (total + total.T) / 2 / (probes if pairs.probed else 1)

    def _between_by_entries(self, matrices: Matrices, left: Array, e: Array) -> Array:
        """Return tr(C_j K C_k K) for any K, from A's entries or approximate ones."""
        forms = self._forward(matrices)
        if self.n**2 <= thresholds().exact_entries:
            entries: Sequence[Matrix] = forms(np.eye(self.n))
        else:
            approximations = _approximations(matrices, forms, self.n)
            entries = [
                sparse.vstack([b for _, b in a.blocks()]) for a in approximations
            ]
        remaining = [self.kind.without_correlated_pairs(a) for a in entries]
        precision = left @ e / (e @ e)
        total = self.kind.form_covariance(remaining, self.scale * e) * precision**2
        return (total + total.T) / 2


def _in_blocks(values: Array, width: int) -> list[Array]:
    return np.split(values, range(width, len(values), width))


def _columns_of(term: Term, columns: Array) -> Array:
    """Return some columns of this term of K, with one in place of a kernel's weight."""
    if isinstance(term, Partition):
        return float(term.sign) * (term.codes[columns, None] == term.codes).T
    return np.asarray(term.support[columns].toarray().T)


def _approximations(
    matrices: Matrices, forms: Forms, n: int
) -> list[SparseApproximation]:
    """Return the sparse approximation of each matrix, fitted on a few probes."""
    v = signs(np.random.default_rng(SEED + 1), n, max(1, 30_000 // n))
    return [
        SparseApproximation(
            *parts, regress(image, SparseApproximation.images(*parts, v))
        )
        for parts, image in zip(matrices.leading_terms(), forms(v), strict=True)
    ]
