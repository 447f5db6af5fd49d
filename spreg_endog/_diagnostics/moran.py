"""Moran's statistic for residuals: e'Ae, with its mean and its variance."""

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.kinds import Source
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._linalg.products import inner
from .._linalg.square import Symmetric
from .._linalg.traces import probe_count, trace_blocks


class Moments:
    """Of e'Ae over the variance of e, for independent errors (Cliff and Ord).

    `a` is symmetric, and loses its diagonal. e is a residual from the basis `q` and
    from any effects. With R the matrix that makes such residuals, and df its rank,

        mean = tr(RA),    variance = df (2 tr(RARA) + tr(RA)^2) / (df + 2) - mean^2
    """

    def __init__(self, data: Data, a: Matrix, q: Array, exact: bool = False) -> None:
        self.a = a
        self.n = data.n
        self.df = data.df(q.shape[1])
        is_hollow = isinstance(a, Symmetric)
        self._form = None if is_hollow else QuadraticForms([a], hollow=True)
        image = data.within(a @ q)
        on_basis = q.T @ image
        self.mean = -float(np.trace(on_basis))
        trace_of_square = self._unprojected = self._sum_of_squares(None)
        if not data.effect_traces.is_empty:
            self.mean -= data.effect_traces.traces([a @ data.effect_traces.v])[0]
            # The variance needs less accuracy than the mean, so a few probes serve.
            probes = max(2, 200_000 // data.n) if probe_count(data.w, exact) else 0
            trace_of_square = sum(
                np.sum(data.within(a @ data.within(v)) ** 2)
                for v in trace_blocks(data.n, probes)
            )
        trace_of_square += np.vdot(on_basis, on_basis)
        self.trace_of_square = trace_of_square - 2 * inner(image, image)

    def _sum_of_squares(self, weights: Array | None) -> float:
        """Of A's entries, each times the weights of its two units."""
        if self._form is None:
            return float(self.a.squares(weights))
        variances = np.ones(self.n) if weights is None else weights
        return float(self._form.covariance(variances).item() / 2)

    def statistic(self, e: Array, robust: bool) -> tuple[float, float]:
        """e'Ae over the variance of e, less its mean; and its variance."""
        df = self.df
        mean = self.mean
        variance = df * (2 * self.trace_of_square + mean**2) / (df + 2) - mean**2
        if variance < 1e-9 * self._unprojected:
            # The regressors leave e'Ae no freedom, as dummies for W's own groups do.
            return np.nan, np.nan
        if robust:
            variance *= self._sum_of_squares(e**2 / np.mean(e**2)) / self._unprojected
        return float(df * e @ (self.a @ e) / (e @ e) - mean), float(variance)


def moran(
    data: Data, a: Matrix, q: Array, e: Array, robust: bool
) -> tuple[float, float]:
    """e'Ae over the variance of e, less its mean, and its variance: see `Moments`."""
    return Moments(data, a, q).statistic(e, robust)


def untied_moran(data: Data, a: Matrix, q: Array, e: Array) -> tuple[float, float]:
    """The same under clusters or a kernel, for an A that holds no tied pair.

    With Sigma the errors' covariance, fitting the basis gives e'Ae the mean
    tr(q'Aq q'Sigma q) - 2 tr(q'A Sigma q). Both are taken from the model's kind.
    """
    form = QuadraticForms([a], hollow=True)
    sig2 = float(data.variance(e))
    rank = q.shape[1]
    image = data.within(a @ q)
    sigma = data.covariance_of([Source.single(np.hstack([q, image]), e, q)])
    mean = np.vdot(q.T @ image, sigma[:rank, :rank]) - 2 * np.trace(sigma[:rank, rank:])
    mean -= sig2 * data.effect_traces.traces([a @ data.effect_traces.v])[0]
    variance = form.untied_spread(data.covariance, e, data.df()).item()
    if not variance > 0:
        return np.nan, np.nan
    return float(e @ (a @ e) - mean) / sig2, variance / sig2**2
