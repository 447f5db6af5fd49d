"""What to take from a quadratic form e'Ae, for a mean of zero under any covariance.

Only tied pairs may be correlated, so only they give the form a mean. They are removed:

    e'Ae - e'(A∘K)e

What is left has the variance s'Ks + tr(CKCK). There s holds each row's share of it,
and C = diag(e) (A∘(1 - K)) diag(e) is the covariance that the form puts between
clusters. Dense twin: tests/dense/robust.py.

Fixed effects shrink the residuals of groups that are not tied whole. So in the tied
pairs e is scaled by D = diag(Q_ii)^-1/2. If tied pairs share such a group, the form
also gives up the `shortfall` tr((A∘K)(I - DQD)), which makes its mean exactly zero
for errors that are independent and alike.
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
from .._linalg.logdet import Accuracy
from .._linalg.operator import Operator
from .._linalg.probes import CONFIDENCE, regress
from .._linalg.products import inner
from .._linalg.solve import scale_rows
from .._linalg.traces import SEED, signs
from .._progress.line import report
from .kinds import Covariance
from .masks import Masks, block_width, random_masks
from .nested_effects import nested_groups, tied_by_kernel
from .pairs import Partition, Tie

# Probes aim to move an estimate by under this many standard errors.
TOLERANCE = 0.05


class Matrices(Protocol):
    """Matrices, each near diag(d) W (a I + b U) for its `leading_terms` d, W, U."""

    def __call__(self, v: Array) -> list[Array]: ...

    def transposed(self, v: Array) -> list[Array]: ...

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]: ...


@dataclass(frozen=True)
class Together:
    """The matrices of several parts, one part after another."""

    parts: Sequence[Matrices]

    def __call__(self, v: Array) -> list[Array]:
        return [image for part in self.parts for image in part(v)]

    def transposed(self, v: Array) -> list[Array]:
        return [image for part in self.parts for image in part.transposed(v)]

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]:
        return [terms for part in self.parts for terms in part.leading_terms()]


@dataclass(frozen=True)
class Measured:
    """The tied images D(A∘K)De and the shortfalls, a column or an entry a form."""

    images: Array
    shortfalls: Array
    accuracy: Accuracy


class FormCorrection:
    """For forms in A = Q times `Matrices`, where Q is the `projection`.

    `factors` holds the codes of the absorbed effects, and `only_factors` says that Q
    removes nothing else. With `exact`, far more is done without probes. The `Matrices`
    link no two of the `parts`, such as a panel's periods.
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
    ) -> None:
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
        self.steering = Masks(kind.ties, n, limit=probes, probes=probes)
        self.final = Masks(kind.ties, n, limit=self.exact_limit, probes=probes)

    @cached_property
    def _untied_groups(self) -> list[Array]:
        """For each factor, a mask of the rows whose group is not tied whole."""
        masks = []
        for codes in self.factors:
            whole = np.zeros(codes.max() + 1, bool)
            for way in self.kind.clusters:
                whole |= nested_groups(codes, way.codes)
            if self.kind.kernel is not None:
                whole |= tied_by_kernel(self.kind.kernel, codes)
            masks.append(~whole[codes])
        return masks

    @cached_property
    def scale(self) -> Array:
        """D. A singleton has no residual, and stays as it is."""
        kept_share = np.ones(self.n)
        for codes, untied in zip(self.factors, self._untied_groups, strict=True):
            sizes = np.bincount(codes)[codes]
            kept_share *= np.where(untied & (sizes > 1), 1 - 1 / sizes, 1.0)
        return kept_share**-0.5

    @cached_property
    def has_shortfall(self) -> bool:
        """Whether scaling by D leaves any."""
        if not self.factors:
            return False
        tie = self.kind.ties[0]
        if len(self.kind.ties) > 1 or not isinstance(tie, Partition):
            return True
        for codes, untied in zip(self.factors, self._untied_groups, strict=True):
            meetings = codes[untied].astype(np.int64) * tie.count + tie.codes[untied]
            if len(pd.unique(meetings)) < len(meetings):
                return True
        return not self.only_factors

    @property
    def coarse_suffices(self) -> bool:
        return not (self.steering.probed or self.has_shortfall)

    def _forward(self, matrices: Matrices) -> Callable[[Array], list[Array]]:
        return lambda v: list(map(self.projection, matrices(v)))

    def _backward(self, matrices: Matrices) -> Callable[[Array], list[Array]]:
        return lambda v: matrices.transposed(self.projection(v))

    def images(self, matrices: Matrices, e: Array, masks: Masks) -> Array:
        """D(A∘K)De, one column a form."""
        return self.scale[:, None] * masks.tied(self._forward(matrices), self.scale * e)

    def transposed_images(self, matrices: Matrices, e: Array, masks: Masks) -> Array:
        """D(A∘K)'De."""
        return self.scale[:, None] * masks.tied(
            self._backward(matrices), self.scale * e
        )

    def measured(
        self, matrices: Matrices, left: Array, e: Array, std_err: Array
    ) -> Measured:
        """Accurately, for the scores left'(A∘K)e of parameters with these `std_err`."""
        forms = self._forward(matrices)
        count = len(std_err)
        scaled = self.scale * e
        scaled_left = self.scale * left
        probed = self.final.probed
        exact = tuple(tie for tie in self.kind.ties if tie not in probed)
        images = np.zeros((self.n, count))
        images += Masks(exact, self.n, self.exact_limit, 0).tied(forms, scaled)
        shortfalls = np.zeros(count)
        draws: list[Callable[[np.random.Generator, int], _Draws]] = []
        if probed:
            near = _approximants(matrices, forms, self.n)
            images += np.column_stack([a.tied(probed, scaled) for a in near])
            draws.append(
                lambda rng, width: _beyond(
                    forms, near, probed, scaled_left, scaled, rng, width
                )
            )
        if self.has_shortfall and self.n <= self.exact_limit:
            shortfalls += self._exact_shortfalls(matrices)
        elif self.has_shortfall:
            draws.append(lambda rng, width: self._shortfall_draws(forms, rng, width))
        accuracy = Accuracy()
        if draws:
            cost = matrices.leading_terms()[0][2].cost
            seconds_each = 60 * cost.lag * len(self.kind.ties) * len(draws)
            most = int(
                np.clip(cost.patience / seconds_each, 16, thresholds().most_probes)
            )
            mean, accuracy = _average(draws, self.n, std_err, most)
            images += mean.images
            shortfalls += mean.shortfalls
        return Measured(self.scale[:, None] * images, shortfalls, accuracy)

    def _unexplained_by_scale(self, v: Array) -> Array:
        """(I - DQD) v."""
        scale = self.scale[:, None]
        return v - scale * self.projection(scale * v)

    @cached_property
    def _places(self) -> Array:
        """Each row's number within its part."""
        return pd.Series(self.parts).groupby(self.parts).cumcount().to_numpy()

    def _shortfall_weights(self) -> Iterator[tuple[Array, Array]]:
        """Blocks of V and C such that the shortfall of Q B is the sum of C∘(B V).

        It is the sum of B∘(Q(K∘(I - DQD))), where only pairs within a part count. Parts
        do not interact, so they share the columns V of an identity.
        """
        width = block_width(self.n)
        for places in _in_blocks(np.arange(self._places.max() + 1), width):
            v = self._places[:, None] == places
            weights = np.zeros(v.shape, order="F")
            for columns in _in_blocks(np.flatnonzero(v.any(axis=1)), width):
                identity = np.zeros((self.n, len(columns)), order="F")
                identity[columns, np.arange(len(columns))] = 1.0
                unexplained = self._unexplained_by_scale(identity)
                unexplained *= sum(_columns_of(tie, columns) for tie in self.kind.ties)
                i, j = np.nonzero(self.parts[:, None] == self.parts[columns])
                at = self._places[columns[j]] - places[0]
                weights[i, at] = self.projection(unexplained)[i, j]
            yield np.asfortranarray(v, float), weights

    @cached_property
    def _held_weights(self) -> list[tuple[Array, Array]]:
        """They depend on no parameter, so they are kept unless they are too large."""
        fits = self.n * (self._places.max() + 1) <= thresholds().exact_entries
        return list(self._shortfall_weights()) if fits else []

    def _exact_shortfalls(self, matrices: Matrices) -> Array:
        sums = [
            [inner(weights, image) for image in matrices(v)]
            for v, weights in self._held_weights or self._shortfall_weights()
        ]
        return np.asarray(np.sum(sums, axis=0))

    def _shortfall_draws(
        self,
        forms: Callable[[Array], list[Array]],
        rng: np.random.Generator,
        width: int,
    ) -> "_Draws":
        noise = signs(rng, self.n, width)
        weights = self._unexplained_by_scale(noise)
        scores: float | Array = 0.0
        for tie in self.kind.ties:
            left, right = random_masks(tie, rng, width)
            images = np.array(forms(right * noise))
            scores = scores + np.einsum("ij,pij->jp", left * weights, images)
        return _Draws(0.0, np.sum(scores, axis=0), np.asarray(scores))

    def between_clusters(
        self, matrices: Matrices, left: Array, e: Array, images: Array
    ) -> Array:
        """tr(C_p K C_q K) for each pair of forms, given their tied `images` of e.

        For one way of clustering it is the sum over c != d of F_cd F_dc, where
        F_cd = left_c' A_cd e_d.
        """
        tie = self.kind.ties[0]
        if len(self.kind.ties) > 1 or not isinstance(tie, Partition):
            return self._between_by_entries(matrices, left, e)
        forward = self._forward(matrices)
        backward = self._backward(matrices)
        within = tie.sums(left[:, None] * images).T[..., None]
        left = (self.scale * left)[:, None]
        e = (self.scale * e)[:, None]
        probes = max(self.final.probes, min(16, 20_000 // tie.count))
        total = np.zeros((images.shape[1],) * 2)
        masks = Masks((tie,), self.n, self.exact_limit, probes)
        for _, mask in masks:
            values = tie.sums(mask) / tie.sums(np.ones((self.n, 1)))
            rows = np.array([tie.sums(left * a) for a in forward(mask * e)])
            columns = np.array([tie.sums(e * a) for a in backward(mask * left)])
            total += np.einsum(
                "pcj,qcj->pq", rows - within * values, columns - within * values
            )
        return (total + total.T) / 2 / (probes if masks.probed else 1)

    def _between_by_entries(self, matrices: Matrices, left: Array, e: Array) -> Array:
        """Past the exact limit, A's leading terms stand in for it."""
        forms = self._forward(matrices)
        if self.n**2 <= thresholds().exact_entries:
            entries: Sequence[Matrix] = forms(np.eye(self.n))
        else:
            near = _approximants(matrices, forms, self.n)
            entries = [sparse.vstack([b for _, b in a.blocks()]) for a in near]
        untied = [self.kind.without_correlated_pairs(a) for a in entries]
        precision = left @ e / (e @ e)
        total = self.kind.form_covariance(untied, self.scale * e) * precision**2
        return (total + total.T) / 2


def _in_blocks(values: Array, width: int) -> list[Array]:
    return np.split(values, range(width, len(values), width))


def _columns_of(tie: Tie, columns: Array) -> Array:
    """This term's part of K's zeros and ones, in some columns."""
    if isinstance(tie, Partition):
        return float(tie.sign) * (tie.codes[columns, None] == tie.codes).T
    return np.asarray(tie.support[columns].toarray().T)


@dataclass(frozen=True)
class _Approximant:
    """c_0 I + diag(d) W (c_1 I + c_2 U): a sparse matrix near A, known entry by entry.

    Its tied pairs are taken exactly, so only A less this is left to the probes.
    """

    weights: Array
    w: Operator
    u: Operator
    coefficients: Array

    @staticmethod
    def terms(weights: Array, w: Operator, u: Operator, v: Array) -> list[Array]:
        lags = [v, u.lag(v)] if u.cost.forms_square else [v]
        return [v, *(weights[:, None] * w.lag(lag) for lag in lags)]

    def __matmul__(self, v: Array) -> Array:
        terms = self.terms(self.weights, self.w, self.u, v)
        return np.asarray(
            sum(c * t for c, t in zip(self.coefficients, terms, strict=True))
        )

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """Some rows at a time, without c_0 I."""
        for rows in self.u.cost.row_blocks():
            first = scale_rows(self.w.sparse[rows], self.weights[rows])
            block = self.coefficients[1] * first
            if len(self.coefficients) > 2:
                block = block + self.coefficients[2] * (first @ self.u.sparse)
            yield rows, block

    def tied(self, ties: Sequence[Tie], e: Array) -> Array:
        """Its product with e, over the pairs of these terms of K."""

        def pairs_in_terms(rows: Array, columns: Array) -> Array:
            each = [tie.sign * (tie.at(rows, columns) != 0) for tie in ties]
            return np.asarray(np.sum(each, axis=0))

        every_row = np.arange(len(e))
        out = self.coefficients[0] * pairs_in_terms(every_row, every_row) * e
        for rows, block in self.blocks():
            entries = block.tocoo()
            kept = pairs_in_terms(entries.row + rows.start, entries.col)
            products = kept * entries.data * e[entries.col]
            out[rows] += np.bincount(entries.row, products, block.shape[0])
        return np.asarray(out)


def _approximants(
    matrices: Matrices, forms: Callable[[Array], list[Array]], n: int
) -> list[_Approximant]:
    """Each with the coefficients that fit its matrix best, on a few probes."""
    v = signs(np.random.default_rng(SEED + 1), n, max(1, 30_000 // n))
    return [
        _Approximant(*parts, regress(image, _Approximant.terms(*parts, v)))
        for parts, image in zip(matrices.leading_terms(), forms(v), strict=True)
    ]


@dataclass(frozen=True)
class _Draws:
    """Sums over some probes, and each probe's effect on the scores: probes by forms."""

    images: float | Array
    shortfalls: float | Array
    scores: Array


def _beyond(
    forms: Callable[[Array], list[Array]],
    near: list[_Approximant],
    ties: Sequence[Tie],
    left: Array,
    e: Array,
    rng: np.random.Generator,
    width: int,
) -> _Draws:
    """Draws of the tied image of each A less its approximant."""
    images = np.zeros((len(e), len(near)))
    scores = np.zeros((width, len(near)))
    for tie in ties:
        left_mask, right_mask = random_masks(tie, rng, width)
        v = right_mask * e[:, None]
        for p, image in enumerate(forms(v)):
            draws = left_mask * (image - near[p] @ v)
            images[:, p] += draws.sum(axis=1)
            scores[:, p] += left @ draws
    return _Draws(images, 0.0, scores)


def _average(
    draws: Sequence[Callable[[np.random.Generator, int], _Draws]],
    n: int,
    std_err: Array,
    most: int,
) -> tuple[_Draws, Accuracy]:
    """The mean of the draws' sum, over as many probes as the tolerance needs."""
    rng = np.random.default_rng(SEED + 2)
    width = min(block_width(n), 32)
    images: float | Array = 0.0
    shortfalls: float | Array = 0.0
    scores = np.empty((0, len(std_err)))
    while True:
        batch = [draw(rng, width) for draw in draws]
        images = images + sum(part.images for part in batch)
        shortfalls = shortfalls + sum(part.shortfalls for part in batch)
        scores = np.vstack([scores, sum(part.scores for part in batch)])
        count = len(scores)
        noise = scores.std(axis=0, ddof=1) / np.sqrt(count)
        bound = CONFIDENCE * float(np.linalg.norm(np.nan_to_num(noise * std_err)))
        if count >= most or (count >= 8 and bound <= TOLERANCE):
            mean = _Draws(images / count, shortfalls / count, scores)
            return mean, Accuracy(count, bound)
        report("probing", max(count / most, min(TOLERANCE / bound, 1) ** 2))
