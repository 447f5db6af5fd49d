"""This module chooses the instruments, as in Jin and Lee (2013), section 3.

It evaluates their approximate mean squared error over a grid of sets of instruments.
Each set is written in the coordinates of the largest set's orthonormal basis B, so the
cost of a set does not grow with n.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._data.data import join
from ..._linalg.basis import independent_columns
from .next_order import NextOrder
from .preliminary import Preliminary, instruments_by_order
from .steps import SARARModel

# For each (w_lags, n_q): the number of instruments, and the criterion.
SelectionGrid = dict[tuple[int, int], tuple[int, float]]


class Criterion:
    """This is equation (18), or (19) with bias correction, for one linear combination.

    `weights` defines that combination of the coefficients. With H = Z'R'PRZ / n at the
    preliminary fit and c = H^-1 weights, the criterion is

        c'[sigma^2 Z'R'(I - P)RZ + next-order terms]c / n
    """

    def __init__(
        self, preliminary: Preliminary, terms: NextOrder, basis: Array, weights: Array
    ) -> None:
        step = preliminary.step
        self.df = preliminary.data.df()
        self.sig2 = preliminary.noise.sig2
        self.corrected = terms.corrected
        c = self.df * step.influence.T @ (step.influence @ weights)
        # RZc is the one regressor whose fit by the instruments matters.
        regressor = step.design.values @ c
        self.sum_of_squares = float(regressor @ regressor)
        self.coordinates = basis.T @ regressor
        # The traces of these two are c'Upsilon, and the sum in `terms`.
        self.bias_form = np.tensordot(
            preliminary.noise.error_covariances @ c, terms.operators, 1
        )
        self.variance_form = np.tensordot(terms.multipliers @ c @ c, terms.forms, 1)

    def values(self, rotation: Array, sizes: list[int]) -> Array:
        """Return the criterion of nested sets of instruments, one for each of `sizes`.

        The basis of a set is B times that many leading columns of `rotation`.
        """
        explained = np.cumsum((self.coordinates @ rotation) ** 2)
        unexplained = self.sum_of_squares - explained
        variance = np.cumsum(_diagonal(self.variance_form, rotation))
        if self.corrected:
            # Omega_1 enters (19) once, Pi_1 once and Pi_2 minus twice: it cancels.
            # What is left of Pi_1 is the trace of the bias form's square.
            bias_form = rotation.T @ self.bias_form @ rotation
            products = bias_form * bias_form.T
            from_bias = products.cumsum(axis=0).cumsum(axis=1).diagonal()
        else:
            from_bias = np.cumsum(_diagonal(self.bias_form, rotation)) ** 2
        by_size = (self.sig2 * unexplained + variance + from_bias) / self.df
        return by_size[np.array(sizes) - 1]


def _diagonal(form: Array, rotation: Array) -> Array:
    """Return the diagonal of rotation' form rotation."""
    return np.einsum("ij,ij->j", rotation, form @ rotation)


@dataclass(frozen=True)
class _Order:
    """These are the instruments of one lag order, in the coordinates of B."""

    coordinates: Array
    # The column of q that each is built on; -1 for the constant and x.
    q_column: Array


def _orders(system: SARARModel, basis: Array, w_lags: int) -> list[_Order]:
    """Return the instruments of each lag order from 0 to `w_lags`."""
    data = system.data
    orders = []
    for order, columns in enumerate(instruments_by_order(data, w_lags, data.q.k)):
        # A constant is never lagged, by W or by M.
        of_q = np.flatnonzero(data.q.varies) if order else np.arange(data.q.k)
        of_q = np.tile(of_q, data.n_regimes)
        q_column = np.concatenate([np.full(columns.k - len(of_q), -1), of_q])
        with_lags = data.project(join(system.with_error_lags([columns])))
        if with_lags.k > columns.k:
            q_column = np.append(q_column, q_column[columns.varies_under(data.scale)])
        orders.append(_Order(basis.T @ with_lags.values, q_column))
    return orders


def criterion_grid(
    preliminary: Preliminary,
    terms: NextOrder,
    basis: Array,
    w_lags: int,
    weights: Array,
) -> SelectionGrid:
    """Return the size and the criterion of each set, keyed by (w_lags, n_q).

    The criterion is NaN for a set that is too small to identify the model.
    """
    system = preliminary.system
    criterion = Criterion(preliminary, terms, basis, weights)
    orders = _orders(system, basis, w_lags)
    grid = {}
    for n_q in range(min(1, system.data.q.k), system.data.q.k + 1):
        # The sets of one n_q are nested, so one rotation serves all their lags.
        chosen = [order.coordinates[:, order.q_column < n_q] for order in orders]
        kept, rotation = independent_columns(np.hstack(chosen))
        ends = np.cumsum([block.shape[1] for block in chosen])[1:]
        sizes = np.searchsorted(kept, ends).tolist()
        values = np.full(len(sizes), np.nan)
        if len(kept):
            values = criterion.values(rotation, sizes)
        for lags, (size, value) in enumerate(zip(sizes, values, strict=True), 1):
            grid[lags, n_q] = (size, float(value) if size >= system.z.k else np.nan)
    return dict(sorted(grid.items()))


def best_choice(grid: SelectionGrid) -> tuple[int, int]:
    """Return the (w_lags, n_q) of least criterion, or the largest if all are NaN."""
    values = np.array([value for _, value in grid.values()])
    if not np.isfinite(values).any():
        return max(grid)
    return list(grid)[int(np.nanargmin(values))]
