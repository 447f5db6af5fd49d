"""Moran's statistic for residuals: e'Ae, with its mean and its variance."""

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._linalg.square import Symmetric
from .._linalg.traces import probe_count, trace_blocks


def moran(
    data: Data, a: Matrix, q: Array, e: Array, robust: bool
) -> tuple[float, float]:
    """e'Ae over the variance of e, less its mean, and its variance (Cliff and Ord).

    `a` is symmetric, and loses its diagonal. `e` is a residual from the basis `q` and
    from any effects. With R the matrix that makes such residuals, and df its rank,

        mean = tr(RA),    variance = df (2 tr(RARA) + tr(RA)^2) / (df + 2) - mean^2
    """
    form = None if isinstance(a, Symmetric) else QuadraticForms([a], hollow=True)

    def sum_of_squares(weights: Array | None) -> float:
        """Of A's entries, each times the weights of its two units."""
        if form is None:
            return float(a.squares(weights))
        return (
            form.covariance(np.ones(data.n) if weights is None else weights).item() / 2
        )

    df = data.df(q.shape[1])
    image = data.within(a @ q)
    on_basis = q.T @ image
    mean = -np.trace(on_basis)
    trace_of_square = unprojected = sum_of_squares(None)
    if not data.span.is_empty:
        mean -= np.vdot(data.span.v, a @ data.span.v)
        # The variance needs less accuracy than the mean, so a few probes serve.
        probes = max(2, 50_000 // data.n) if probe_count(data.w, False) else 0
        trace_of_square = sum(
            np.sum(data.within(a @ data.within(v)) ** 2)
            for v in trace_blocks(data.n, probes)
        )
    trace_of_square += np.vdot(on_basis, on_basis)
    trace_of_square -= 2 * np.einsum("ij,ij->", image, image)
    variance = df * (2 * trace_of_square + mean**2) / (df + 2) - mean**2
    if variance < 1e-9 * unprojected:
        # The regressors leave e'Ae no freedom, as dummies for W's own groups do.
        return np.nan, np.nan
    if robust:
        variance *= sum_of_squares(e**2 / np.mean(e**2)) / unprojected
    return float(df * e @ (a @ e) / (e @ e) - mean), float(variance)
