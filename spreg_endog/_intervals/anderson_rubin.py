"""This module holds the Anderson-Rubin test, which is valid with weak instruments.

Under a hypothesis about the coefficients of Wy and yend, the error u is known up to X
beta. lambda is estimated from that u alone. The filtered u must then be unrelated to
the instruments: q, and the spatial lags of q and x.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import EqualVariances, ResidualSum
from .._data.data import Columns, Data, join
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.steps import with_exogenous_w, x_lag_instruments
from .._estimators.lambda_moments import minimise, robust_forms
from .._estimators.psi import ConstantPsi
from .._hypotheses.restrictions import parse
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._linalg.basis import orthonormal, symmetric_inverse


@dataclass(frozen=True)
class _Exclusion:
    """An exclusion says that the `tested` columns do not explain the error.

    That holds given X and the `held` columns. Both arrays have n rows.
    """

    held: Array
    tested: Array


def _centred(data: Data, fit: Estimate) -> Data:
    """Return the data with x, z and q centred, if their origins are arbitrary.

    The filter I - lambda M turns a regime's constant, or any constant if M is not
    row-standardised, into another column. An instrument's mean would then count as part
    of the instrument. Without a constant, or where a W that is not row-standardised
    lags the instruments, the origins are part of the model, and they stay.
    """
    has_lags = fit.psi_model is not None or data.slx_lags > 0
    sums = [
        w.spectrum.row_sums
        for w in (*data.lags_instruments_by.values(), *fit.further_w_iv)
    ]
    lags_keep_constants = not has_lags or np.allclose(sums, 1, rtol=0, atol=1e-12)
    if not (data.constant and lags_keep_constants):
        return data
    x, z, q = (
        Columns(each.values - each.values.mean(axis=0), each.names)
        for each in (data.x, data.z, data.q)
    )
    return replace(data, x=x, z=z, q=q)


def _exclusions(data: Data, fit: Estimate) -> list[_Exclusion]:
    """Return the model's exclusion restrictions, whose statistics are independent."""
    nothing = np.empty((data.n, 0))
    data = _centred(data, fit)
    exogenous = with_exogenous_w(data, fit.further_w_iv)
    # One w_iv for several matrices needs an order of lags for each rho.
    orders = math.ceil(len(data.ws) / len(exogenous.lags_instruments_by))
    lags = [*exogenous.x_lags(orders), *exogenous.lags(data.q, orders)]
    if data.past is not None:
        raise NotApplicableError(
            "The Anderson-Rubin test takes the other regressors to be exogenous, which "
            "a time lag is not. Use profile_interval() or the standard errors."
        )
    if fit.control is None or not data.z.k:
        tested = [data.excluded, *x_lag_instruments(data)]
        if fit.psi_model is not None:
            tested += lags
        return [_Exclusion(nothing, join(tested).values)]
    _require_derived(data, fit)
    if not data.error_lag:
        lags += data.lags(data.z, 1)
    # Lags by a W that depends on z are instruments only once z is held.
    held = join([data.included, data.excluded, data.split(data.z)])
    given_z = _Exclusion(held.values, join(lags).values)
    if data.z_in_x:
        return [_Exclusion(nothing, data.excluded.values), given_z]
    return [given_z]


def _require_derived(data: Data, fit: Estimate) -> None:
    """Refuse a control function model for which the test has not been derived."""
    assert fit.control is not None
    if fit.copula is not None or not isinstance(fit.psi_model, ConstantPsi):
        raise NotApplicableError(
            "The Anderson-Rubin test needs a constant rho and a linear z equation. Use "
            "profile_interval() on a likelihood."
        )
    if data.z_terms.k:
        raise NotApplicableError(
            "The Anderson-Rubin test needs a value for every term in z, and z_spline "
            "and z_slopes add too many. Use profile_interval() or bootstrap()."
        )
    if data.slx_z:
        raise NotApplicableError(
            "The Anderson-Rubin test has not been derived with a lag of z among the "
            "regressors. Use profile_interval() on ML_Endog_W, or bootstrap()."
        )
    lagged_x = data.slx_lags and (data.z_in_x or data.error_lag)
    if data.z_lag or fit.control.degree > 1 or lagged_x:
        raise NotApplicableError(
            "The Anderson-Rubin test has not been derived with z_lag, a "
            "polynomial control, or slx_lags beside z_in_x or m. Use z_lag=False, "
            "or profile_interval() on ML_Endog_W."
        )


@dataclass(frozen=True)
class _FStatistic:
    """This record holds an F statistic and its two degrees of freedom."""

    value: float
    df: int
    df_resid: int


def _regression_f(data: Data, basis: _Exclusion, e: Array) -> _FStatistic:
    """Return the F statistic R^2 / (1 - R^2) times df_resid / df.

    R^2 = s'V^-1 s / n, where the scores s are the products of the tested columns with
    e, and V is their covariance. Under equal variances it is the R squared of a
    regression of e on the tested columns.
    """
    residual = e - basis.held @ (basis.held.T @ e)
    scores = basis.tested.T @ residual
    variance = data.covariance_of([ResidualSum.single(basis.tested, residual)])
    r2 = min(scores @ symmetric_inverse(variance) @ scores / data.df(), 1 - 1e-15)
    df = len(scores)
    df_resid = data.df(basis.held.shape[1] + df)
    if df_resid < 1:
        raise ValueError(
            "The Anderson-Rubin test has as many instruments as there are "
            "observations, "
            "so they would fit anything. Use fewer regressors or lags."
        )
    return _FStatistic(float(r2 / (1 - r2) * df_resid / df), df, df_resid)


def _hotelling(data: Data, basis: _Exclusion, e: Array) -> _FStatistic:
    """Return Hotelling's T^2 for clustered scores, as an F statistic.

    For p scores s it is F(p, G - p) = s'V^-1 s (G - p) / (p G). Each row's contribution
    to s is centred by the row's share of the leverage. G is the effective number of
    clusters, in the dimension of clustering that has the fewest. The test is exact if
    the clusters' sums are normal and identically distributed.
    """
    residual = e - basis.held @ (basis.held.T @ e)
    scores = basis.tested.T @ residual
    df = len(scores)
    leverage = np.einsum("ij,ij->i", basis.tested, basis.tested) / df
    by_cluster = [way.sums(leverage) for way in data.covariance.clusters]
    count = min(np.count_nonzero(sums > 1e-14) for sums in by_cluster)
    if count <= df:
        raise NotApplicableError(
            f"The Anderson-Rubin test needs more clusters than instruments to test; "
            f"there are {count} clusters for {df}."
        )
    effective = min(1 / float(sums @ sums) for sums in by_cluster)
    df_resid = max(round(effective) - df, 1)
    shares = basis.tested * residual[:, None] - np.outer(leverage, scores)
    t2 = (
        scores
        @ symmetric_inverse(data.covariance_of([ResidualSum.of_contributions(shares)]))
        @ scores
    )
    return _FStatistic(float(t2 * df_resid / (df * (df_resid + df))), df, df_resid)


class AndersonRubin:
    """This is the test as a function of the endogenous coefficients.

    `places` holds their positions in `betas`. With b = (1, -coefficients), and V = [y,
    yend, Wy] net of X, the error is u = V b.
    """

    def __init__(self, data: Data, fit: Estimate, robust: bool | None) -> None:
        if robust is not None and robust != data.covariance.robust:
            kind = data.covariance.white(data.n) if robust else EqualVariances()
            data = replace(data, covariance=kind)
        self.data = data
        self.exclusions = [
            _Exclusion(data.within(each.held), data.within(each.tested))
            for each in _exclusions(data, fit)
        ]
        self.places = np.concatenate(
            [np.flatnonzero(data.is_endogenous), fit.blocks.places(fit.blocks.rho)]
        )
        if not len(self.places):
            raise NotApplicableError("This model has no endogenous regressor.")

        variables = [data.y, data.regressors.take(data.is_endogenous).values]
        if fit.psi_model is not None:
            variables.append(data.wy.values)
        x = orthonormal(data.net_of_effects(data.exogenous_regressors.values))
        v = x.residual(data.net_of_effects(np.column_stack(variables)))
        self.x = data.within(x.q)
        self.v = data.within(v)
        if data.error_lag:
            self.lagged_x = data.within(data.m.lag(x.q))
            self.lagged_v = data.within(data.m.lag(v))
            # lambda's moments are quadratic in b, so [V, MV]'A[V, MV] holds them all.
            both = np.hstack([self.v, self.lagged_v])
            images = robust_forms(data).apply(both)
            self.forms = np.array([both.T @ image for image in images])
        else:
            self.unfiltered_bases = self._bases(self.x)

    def __call__(self, values: Array, null: str = "") -> HypothesisTest:
        """Return the F test of these values, pooled over the exclusion restrictions."""
        data = self.data
        b = np.append(1.0, -values)
        e = self.v @ b
        if data.error_lag:
            lam = self._lambda(b)
            e -= lam * (self.lagged_v @ b)
            bases = self._bases(self.x - lam * self.lagged_x)
        else:
            bases = self.unfiltered_bases

        statistic = _hotelling if data.covariance.clusters else _regression_f
        parts = [statistic(data, basis, e) for basis in bases]
        df = sum(part.df for part in parts)
        f = sum(part.value * part.df for part in parts) / df
        df_resid = min(part.df_resid for part in parts)
        name = "Anderson-Rubin, robust" if data.covariance.robust else "Anderson-Rubin"
        return HypothesisTest(name, null, f, df, df_resid)

    def _lambda(self, b: Array) -> float:
        """Estimate lambda from u = V b, by Kelejian and Prucha's unweighted GM."""
        u = np.concatenate([b, np.zeros_like(b)])
        lagged = np.concatenate([np.zeros_like(b), b])
        polynomials = np.column_stack(
            [
                self.forms @ u @ u,
                -2 * self.forms @ u @ lagged,
                self.forms @ lagged @ lagged,
            ]
        )
        return minimise(polynomials, np.eye(2), self.data.m)[0]

    def _bases(self, x: Array) -> list[_Exclusion]:
        """Return orthonormal bases of x and the held columns, and of the rest."""
        bases = []
        for each in self.exclusions:
            basis = orthonormal(np.hstack([x, each.held, each.tested]))
            n_held = int(np.sum(basis.kept < x.shape[1] + each.held.shape[1]))
            if n_held < basis.rank:
                bases.append(_Exclusion(basis.q[:, :n_held], basis.q[:, n_held:]))
        if not bases:
            raise NotApplicableError("There is no excluded instrument to test.")
        return bases


def read_hypothesis(
    hypothesis: str | Mapping[str, float],
    tested: Array,
    places: Mapping[str, int],
    k: int,
) -> tuple[Array, str]:
    """Return the value of each tested coefficient, and the hypothesis as text.

    `tested` holds their positions among all k coefficients, and `places` has the
    position of each name and alias.
    """
    if isinstance(hypothesis, Mapping):
        hypothesis = ", ".join(
            f"`{name}` = {np.format_float_positional(float(value), trim='0')}"
            for name, value in hypothesis.items()
        )
    names = [name for name, place in places.items() if place in tested]
    example = "rho = 0.6" + ", z = 1" * (len(tested) > 1)
    incomplete = ValueError(
        "The hypothesis must give a value to every endogenous coefficient and to "
        f"no other, as in {example!r}. They are {names}."
    )
    if not isinstance(hypothesis, str):
        raise incomplete
    matrix, target = parse(hypothesis, places, k)
    on_endogenous = matrix[:, tested]
    on_others = np.delete(matrix, tested, axis=1)
    fixes_each = len(matrix) == len(tested) == np.linalg.matrix_rank(on_endogenous)
    if not fixes_each or on_others.any():
        raise incomplete
    values = np.linalg.solve(on_endogenous, target)
    first_names = {places[name]: name for name in reversed(names)}
    null = ", ".join(
        f"{first_names[place]} = {value:.6g}"
        for place, value in zip(tested, values, strict=True)
    )
    return values, null
