"""This module predicts the missing values of y from the observed ones.

On all the rows of a table, the innovations of the model's equations are

    xi = (I - lambda M)(S y - X beta - D a) - C(eps) delta
    eta = (I - kappa M) eps,    eps = z - X2 Gamma - D b

D holds the dummies of any fixed effects, and X and X2 hold any time lags. Collect the
unknown values in v: each missing y and z, and the effects a and b. The innovations,
scaled to be uncorrelated with unit variance under any observation weights, are then
r + J v for a sparse matrix J. The best linear unbiased prediction of v minimises their
sum of squares:

    v = -P^-1 J'r,    P = J'J

Its error has the covariance P^-1 + G V G', where V is the covariance of the parameters
and G the derivative of v in them. With only y unknown, v is the prediction that R's
spatialreg calls "BP". A forecast is the case in which the missing rows are the last
periods. tests/dense/prediction.py conditions a dense normal distribution instead.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._base.coefficients import critical_value, standard_errors
from .._base.notes import warn
from .._base.typing import Array, Matrix
from .._data.data import Columns, Data, join
from .._estimators.control.ranks import Ranks
from .._fit.fitted import Fitted
from .._inputs.rows.read_columns import preview
from .._linalg.operator import Operator
from .._linalg.solve import scale_rows
from .._projection.effects import dummies
from ..exceptions import IdentificationWarning
from .interpretation import joint_vm
from .new_data.whole_table import WholeTable, read_whole_table
from .shared import (
    central_differences,
    delta_method,
    require_stable_for_new_data,
    warn_of_fault,
)

# This is added to P's unit diagonal, since several sets of effects make P singular.
_RIDGE = 1e-10
_UNDETERMINED = (
    "they depend on rows that cannot be predicted. Complete those rows, or leave them "
    "out of the table and of w"
)
_NEW_GROUP = (
    "a fixed effect is unknown, since no row of its group has an observed y and all "
    "its regressors and time lags. To forecast, pass the whole history too, and fit "
    "a trend in place of any period effects"
)


def _normal_scores(new: Columns, fitted: Columns, in_use: Array) -> Array:
    """Return the copula's normal scores of new values, ranked among the fitted ones."""
    n = len(new.values)
    counted = np.append(np.zeros(n, bool), in_use)
    scores = [
        Ranks(v, counted).scores for v in np.vstack([new.values, fitted.values]).T
    ]
    return np.reshape(scores, (-1, len(counted))).T[:n]


class _Innovations:
    """This class writes the innovations as a linear function of the unknown values.

    Each variable is held as a sparse matrix with a row for each row of the table. Its
    product with (1, v) is the variable. `effects` is D. The parameters are the fit's
    coefficients, followed by each z's Gamma.
    """

    def __init__(self, fitted: Fitted, table: WholeTable, effects: Matrix) -> None:
        old = fitted.data
        self.data = data = table.data
        self.fit = fit = fitted.estimate
        self.h = h = data.z.k if len(fit.delta) else 0
        self.kappa = fitted.kappa if len(fitted.kappa) else np.zeros(h)
        identity = sparse.identity(data.n, format="csc")
        blocks = [np.ones((data.n, 1)), *(identity[:, v] for v in table.unknown.T)]
        blocks += [effects] * (1 + h)
        whole = sparse.csr_array(sparse.block_diag(blocks))
        starts = range(0, whole.shape[0], data.n)
        self.one, self.y, *rest = [whole[at : at + data.n] for at in starts]
        self.z, self.effects = rest[: data.z.k], rest[data.z.k :]
        self.in_x, self.in_x2 = _unknown_parts(data, self.y, self.z)

        self.parameters, self.vm = fit.betas, fit.vm
        self.z_values, self.x2 = data.z.values, np.empty((data.n, 0))
        variances = [old.variance(fit.xi)]
        if fit.stage is not None and h:
            equation, first_stage = fit.stage.equation, fit.stage.table
            variances.append(old.variance(equation.innovations(first_stage.u)))
            self.parameters = np.append(fit.betas, first_stage.betas.T)
            if fit.copula is None:
                self.x2 = join([data.included, data.excluded]).values
                self.vm = joint_vm(old, fit)
            else:
                self.z_values = _normal_scores(data.z, old.z, old.in_use)
                self.x2 = _normal_scores(data.x, old.x, old.in_use)[
                    :, fit.copula.inside
                ]
                # The coefficients' covariance includes the error in this Gamma.
                self.vm = np.pad(fit.vm, (0, first_stage.betas.size))
            self.kept = equation.basis.kept
        # The model's own variances do not allow for the coefficients.
        factor = old.df() / old.df(len(fit.betas))
        root = np.linalg.cholesky(factor * linalg.block_diag(*variances))
        by_row = sparse.diags(np.sqrt(table.weights / old.scale.typical))
        self.scaling = sparse.csr_array(sparse.kron(np.linalg.inv(root), by_row))

    def _less(
        self, unknown: Matrix, known: Array, parts: dict[int, Matrix], slopes: Array
    ) -> Matrix:
        """Return a variable less the unknown `parts` of regressors times slopes."""
        variable = unknown + scale_rows(self.one, known)
        return variable - sum(slopes[place] * part for place, part in parts.items())

    def __call__(self, parameters: Array, v: Array) -> tuple[Array, Matrix]:
        """Return the scaled innovations at v, which starts with a one, and (r, J)."""
        data, m, h = self.data, self.data.m.sparse, self.h
        fit = replace(self.fit, betas=parameters[: len(self.fit.betas)])
        spillover = fit.spillover(data)
        lag = scale_rows(spillover.w.sparse @ self.y, spillover.psi)
        known = data.y - spillover.lag_of_y - data.regressors.values @ fit.beta
        u = self._less(self.y - lag - self.effects[0], known, self.in_x, fit.beta)
        xi = u - fit.lam * (m @ u)
        etas, powers = [], np.zeros((1 + h, data.n))
        for j in range(h):
            assert fit.control is not None
            gamma = np.zeros(self.x2.shape[1])
            gamma[self.kept] = np.split(parameters[len(fit.betas) :], h)[j]
            known = self.z_values[:, j] - self.x2 @ gamma
            eps = self._less(self.z[j] - self.effects[1 + j], known, self.in_x2, gamma)
            linear, *higher = fit.delta[j : h * fit.control.degree : h]
            xi = xi - linear * eps - fit.control.on_lag(fit.delta, h)[j] * (m @ eps)
            powers[0] += np.polynomial.polynomial.polyval(eps @ v, [0, 0, *higher])
            etas.append(eps - self.kappa[j] * (m @ eps))
        linear_part = self.scaling @ sparse.vstack([xi, *etas], format="csr")
        return linear_part @ v - self.scaling @ powers.ravel(), linear_part


def _unknown_parts(
    data: Data, y: Matrix, z: list[Matrix]
) -> tuple[dict[int, Matrix], dict[int, Matrix]]:
    """Return the unknown part of each regressor that is made from y or z, by its place.

    The first dict is for y's equation, and the second for z's.
    """
    lags = []
    if data.past is not None:
        previous = data.past.previous
        now = [y, *(w.sparse @ y for w in data.ws), *z[: data.n_time_lagged_z]]
        lags = [scale_rows(each[previous], previous >= 0) for each in now]
    in_x = dict(enumerate(lags, data.time_places.start))
    places = data.effects()[1][:, data.intercept.k + data.x.k :]
    for (regime, j, order), place in np.ndenumerate(places):
        part = z[np.flatnonzero(data.linear_z)[j]]
        for _ in range(order):
            part = data.w.sparse @ part
        if place >= 0:
            in_x[place] = scale_rows(part, data.regime_codes == regime)
    lags = lags if data.n_time_lagged_z else []
    return in_x, dict(enumerate(lags, data.time_places_of_z.start))


def _best_prediction(innovations: _Innovations, count: int) -> tuple[Array, Array]:
    """Return the first `count` entries of v and their standard errors.

    An entry that the observed rows do not determine is NaN.
    """
    fit, parameters = innovations.fit, innovations.parameters
    v = np.append(1.0, np.zeros(innovations.y.shape[1] - 1))
    j = innovations(parameters, v)[1][:, 1:]
    p = sparse.csr_array(j.T @ j)
    # With P scaled to I - A, its solves and its inverse are those of a spatial lag.
    scale = np.where(p.diagonal() > 0, p.diagonal() * (1 + _RIDGE), 1) ** -0.5
    a = sparse.diags(scale) @ (sparse.diags(p.diagonal()) - p) @ sparse.diags(scale)
    links = Operator(sparse.csr_array(a).sorted_indices())
    solver = links.solver(1.0)
    solver.direct = True

    def gradient(at: Array, v: Array) -> Array:
        """Return the scaled gradient of half the sum of squares, in v."""
        values, linear_part = innovations(at, v)
        return np.asarray(scale * (values @ linear_part)[1:])

    # The first solve leaves out the powers of the control terms, which depend on v.
    # The others add them, and remove the bias of the ridge.
    start = parameters.copy()
    if fit.control is not None:
        h = innovations.h
        start[fit.blocks.controls][h : h * fit.control.degree] = 0
    is_linear = np.array_equal(start, parameters)
    for at in (start, parameters, parameters, parameters):
        step = solver.solve(gradient(at, v))
        v[1:] -= scale * step
    # The step is in standard deviations of each prediction, given all the other rows.
    if not is_linear and not abs(step[:count]).max() < 0.01:
        raise ValueError(
            "The predictions do not converge, because the powers of the control terms "
            "change too much with the fixed effects of z. Lower control_degree."
        )

    sizes = np.sqrt(abs(innovations.vm.diagonal()))
    steps = np.where(sizes > 0, 1e-3 * sizes, 1e-6)
    slopes = np.zeros((len(scale), len(steps)))

    def moved(move: Array) -> Array:
        """Return the gradient after a move of the parameters, which v follows."""
        return gradient(parameters + move, v - np.append(0, scale * (slopes @ move)))

    # The powers of the control terms move with z's effects, which takes more solves.
    for _ in range(1 if is_linear else 3):
        slopes += solver.solve(central_differences(moved, steps))
    of_parameters = delta_method(slopes[:count], innovations.vm)
    of_errors = 1 + links.logdet_and_diagonal(1.0)[1][:count]
    std_err = scale[:count] * standard_errors(of_errors + of_parameters**2)

    # Only the null space of P survives two products with ridge times the inverse.
    drawn = np.random.default_rng(0).normal(size=(len(scale), 2))
    null = _RIDGE**2 * solver.solve(solver.solve(drawn))[:count]
    return np.where(abs(null).max(axis=1) < 1e-7, v[1 : 1 + count], np.nan), std_err


def predict_missing(
    fitted: Fitted, passed: Mapping[str, Any], level: float
) -> pd.DataFrame:
    """Return the prediction of each missing y, with its standard error and interval.

    `passed` holds the public method's other arguments, by name.
    """
    critical = critical_value(level, fitted.data.df(len(fitted.estimate.betas)))
    if fitted.estimate.common is not None:
        raise ValueError(
            "A model with common factors cannot predict missing rows. Its own panel is "
            "complete, and the factors of other periods and the loadings of other "
            "units are unknown. Fit it with factors=0."
        )
    table = read_whole_table(fitted.unscaled, passed)
    is_missing = table.unknown[:, 0]
    if not is_missing.any():
        raise ValueError(
            "No row lacks y. Fit with missing='drop', or pass data that hold the "
            "observed rows and the rows to predict, in which y is NaN."
        )
    spillover = fitted.estimate.spillover(table.data)
    require_stable_for_new_data(fitted.unscaled, spillover, "prediction")

    # An effect of its own takes a row's equation out, and leaves its y as a neighbour.
    is_unused = np.any(list(table.gaps.values()), axis=0)
    own = dummies(np.cumsum(is_unused) * is_unused)[:, 1:]
    effects = sparse.hstack([own, *map(dummies, table.groups)], format="csr")
    innovations = _Innovations(fitted, table, effects)
    moves, std_err = _best_prediction(innovations, is_missing.sum())

    is_unseen = (~is_missing & ~is_unused) @ effects == 0
    reasons = table.gaps | {_NEW_GROUP: effects @ is_unseen > 0}
    reasons = {text: rows[is_missing] for text, rows in reasons.items()}
    reasons[_UNDETERMINED] = np.isnan(moves)
    index, failed, texts = table.index[is_missing], np.zeros(len(moves), bool), []
    for text, rows in reasons.items():
        if (rows := rows & ~failed).any():
            texts.append(
                f"For {rows.sum()} of the rows, {preview(index[rows])}, {text}."
            )
        failed |= rows
    if failed.all():
        raise ValueError(" ".join(["No row can be predicted.", *texts]))
    warn((IdentificationWarning, f"Some predictions are NaN. {v}") for v in texts)
    warn_of_fault(fitted, "these predictions")
    y, half = table.data.y[is_missing] + moves, critical * std_err
    columns = {
        "prediction": y,
        "std_err": std_err,
        "lower": y - half,
        "upper": y + half,
    }
    return pd.DataFrame(columns, index).mask(np.tile(failed[:, None], 4))
