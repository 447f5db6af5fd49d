"""This module holds quadratic moments e'Ae, and estimates their covariance."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix
from .._linalg.square import Square
from .._linalg.traces import SEED, ProbingLoop, signs
from .._projection.effect_traces import EffectTraces
from .._projection.effects import Projection
from .kinds import Covariance, ResidualSum

# The relative standard deviation allowed to a moment's variance, if it is probed.
_NOISE = 0.003


class QuadraticForms:
    """This class holds p forms in symmetric n x n matrices, centred to mean zero.

    With `hollow` each diagonal is removed, which gives a mean of zero under unequal
    variances. Otherwise only the diagonal's mean is removed, which needs equal
    variances. The given matrices are changed in place.
    """

    def __init__(self, matrices: list[Matrix], *, hollow: bool) -> None:
        self.count = len(matrices)
        diagonals = np.column_stack([a.diagonal() for a in matrices])
        self.diagonal = diagonals - (diagonals if hollow else diagonals.mean(axis=0))
        self._off = [
            _without_diagonal(a) if d.any() else a
            for a, d in zip(matrices, diagonals.T, strict=True)
        ]
        self._products: dict[tuple[int, int], Matrix] = {}

    def hollow(self, j: int) -> Matrix:
        """Return matrix j with a zero diagonal."""
        return self._off[j]

    def apply(self, v: Array) -> list[Array]:
        """Return A v for each centred matrix A."""
        shape = (-1,) + (1,) * (v.ndim - 1)
        return [
            off @ v + d.reshape(shape) * v
            for off, d in zip(self._off, self.diagonal.T, strict=True)
        ]

    def residual_weights(self, kind: Covariance, e: Array) -> Array:
        """Return n x p weights T such that the sum T'e has the forms' covariance."""
        return np.column_stack([kind.form_weights(a, e) for a in self._off])

    def robust_covariance(self, kind: Covariance, e: Array, df: int) -> Array:
        """Return the p x p covariance of forms that hold no correlated pair."""
        if any(isinstance(a, Square) for a in self._off):
            # This estimate is noisier, but it needs only products with A.
            return kind([ResidualSum.single(self.residual_weights(kind, e), e)], df)
        return 2 * kind.form_covariance(self._off, e) * kind.inflation(len(e), df)

    def estimated_covariance(self, e: Array, robust: bool) -> Array:
        """Estimate the forms' p x p covariance from the residuals of independent rows.

        With `robust` the variances may differ between rows.
        """
        if robust:
            return self.covariance(e * e)
        return self.covariance(np.full(len(e), np.mean(e * e)), float(np.var(e * e)))

    def covariance(self, variances: Array, fourth: float = 0.0) -> Array:
        """Return the forms' covariance for independent errors with these n variances.

        Entry (j, k) is 2 tr(A_j Sigma A_k Sigma) over the pairs of different rows, plus
        `fourth` times the inner product of the two diagonals. `fourth` is the variance
        of a squared error.
        """
        out = fourth * self.diagonal.T @ self.diagonal
        if any(isinstance(a, Square) for a in self._off):
            return out + 2 * self._probed(np.sqrt(variances)[:, None])
        for j in range(self.count):
            for k in range(j + 1):
                if (j, k) not in self._products:
                    self._products[j, k] = _elementwise(self._off[j], self._off[k])
                out[j, k] += 2 * variances @ (self._products[j, k] @ variances)
                out[k, j] = out[j, k]
        return out

    @cached_property
    def _leading(self) -> Array:
        """Return approximate leading eigenvectors of the matrices, two for each.

        A unit with very many neighbours gives such a direction much of a form's size.
        """
        found = []
        for a in self._off:
            v = signs(np.random.default_rng(SEED + 1), a.shape[0], 2)
            found.append(a @ np.linalg.qr(a @ v)[0])
        return np.hstack(found)

    def _probed(self, scale: Array) -> Array:
        """Estimate tr(B_j B_k) for B = diag(scale) A diag(scale), with no A formed.

        This is stochastic trace estimation. Its random vectors, the probes, measure a
        few large eigenvalues poorly, so the leading directions are taken exactly.
        """
        n = len(scale)
        rng = np.random.default_rng(SEED)
        q = np.linalg.qr(scale * self._leading)[0]

        def products(v: Array) -> Array:
            images = [scale * (a @ (scale * v)) for a in self._off]
            return np.array(
                [[np.einsum("ij,ij->j", a, b) for a in images] for b in images]
            )

        width = int(np.clip(200_000 // n, 1, 32))
        blocks = np.split(q, range(width, q.shape[1], width), axis=1)
        exact = sum(products(np.ascontiguousarray(v)).sum(axis=2) for v in blocks)
        draws = []
        loop = ProbingLoop(_NOISE, least=8, most=5_000)
        while loop.continues():
            v = signs(rng, n, width)
            draws.append(products(v - q @ (q.T @ v)))
            every = np.concatenate(draws, axis=2)
            total = exact + every.mean(axis=2)
            relative = every.diagonal().std(axis=0) / total.diagonal().clip(1e-300)
            loop.record(width, relative.max() / np.sqrt(every.shape[2]))
        return np.asarray(total)


class AbsorbedForms(QuadraticForms):
    """This class holds the forms Q (A - c I) Q of a model with fixed effects.

    Q removes the effects, and c makes each trace zero. `spanned` is tr(V'AV) for each
    matrix as it was given, if the caller already knows it. V is that of `EffectTraces`.
    """

    def __init__(
        self,
        matrices: list[Matrix],
        projection: Projection,
        effects: EffectTraces,
        *,
        hollow: bool,
        traces_on_effects: Array | None,
    ) -> None:
        given = np.column_stack([a.diagonal() for a in matrices])
        super().__init__(matrices, hollow=hollow)
        self.projection = projection
        self.df = len(effects.v) - projection.rank
        effects_diagonal = effects.diagonal(effects.v)
        if traces_on_effects is None:
            on_effects = effects.traces([off @ effects.v for off in self._off])
        else:
            on_effects = traces_on_effects - effects_diagonal @ given
        on_effects += effects_diagonal @ self.diagonal
        # The centred A has no trace, so c = tr(QA) / df.
        self.diagonal = (
            self.diagonal - effects.kept(np.zeros(self.count), on_effects) / self.df
        )

    def apply(self, v: Array) -> list[Array]:
        """Return Q (A - c I) v for each A. The effects must be removed from v."""
        return [self.projection(image) for image in super().apply(v)]

    def estimated_covariance(self, e: Array, robust: bool) -> Array:
        """Return 2 (Be)' Sigma (Be) for the forms' matrices B, with Sigma diagonal."""
        images = np.column_stack(self.apply(e))
        variances = e * e * len(e) / self.df if robust else e @ e / self.df
        return 2 * (images.T * variances) @ images


def _without_diagonal(a: Matrix) -> Matrix:
    """Set the diagonal of a symmetric matrix to zero, in place."""
    if isinstance(a, Square):
        return a
    if sparse.issparse(a):
        rows = np.repeat(
            np.arange(a.shape[0], dtype=a.indices.dtype), np.diff(a.indptr)
        )
        a.data[rows == a.indices] = 0.0
    else:
        np.fill_diagonal(a, 0.0)
    return a


def _elementwise(a: Matrix, b: Matrix) -> Matrix:
    """Return the product A∘B, entry by entry."""
    if a is b and sparse.issparse(a):
        return sparse.csr_array((a.data**2, a.indices, a.indptr), shape=a.shape)
    return a * b
