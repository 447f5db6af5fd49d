"""The Anderson-Rubin test, whose size does not depend on the instruments' strength.

At hypothesised coefficients of Wy and yend, u is known up to X beta. lambda comes
from u alone, and the filtered u must then be unrelated to q and to lags of q and x.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import EqualVariances, Source, White
from .._data.data import Columns, Data, join
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._estimators.lambda_moments import minimise, robust_forms
from .._estimators.psi import ConstantPsi
from .._linalg.basis import orthonormal, symmetric_inverse
from .wald import HypothesisTest, NotApplicableError, parse


def _blocks(data: Data, fit: Estimate) -> list[tuple[Array, Array]]:
    """Independent pairs of what is held besides X, and what is then tested."""
    nothing, lags = np.empty((data.n, 0)), [*data.x_lags(1), *data.lags(data.q, 1)]
    if not isinstance(fit, ControlEstimate):
        return [
            (nothing, join([data.excluded, *lags * (fit.psi_model is not None)]).values)
        ]
    if isinstance(fit, CopulaEstimate) or not isinstance(fit.psi_model, ConstantPsi):
        raise NotApplicableError(
            "The Anderson-Rubin test needs one rho and a linear z equation. Use "
            "profile_interval() on a likelihood."
        )
    lagged_x = data.slx_lags and (data.z_in_x or data.error_lag)
    if data.z_lag or fit.control.degree > 1 or lagged_x or data.past:
        raise NotApplicableError(
            "The Anderson-Rubin test has not been derived with z_lag, time_lag, a "
            "polynomial control, or slx_lags beside z_in_x or m. Use z_lag=False, "
            "or profile_interval() on ML_Endog_W."
        )
    # Lags by a W that depends on z are instruments only once z is held.
    lags += [] if data.error_lag else data.lags(data.z, 1)
    given = (
        join([data.included, data.excluded, data.split(data.z)]).values,
        join(lags).values,
    )
    return [(nothing, data.excluded.values), given] if data.z_in_x else [given]


class AndersonRubin:
    """The test as a function of the endogenous coefficients, which are at `places`."""

    def __init__(self, data: Data, fit: Estimate, robust: bool | None) -> None:
        if robust is not None and robust != data.covariance.robust:
            data = replace(data, covariance=White() if robust else EqualVariances())
        self.data, self.blocks = data, _blocks(data, fit)
        self.places = fit.blocks.places(
            slice(data.exogenous.k, data.regressors.k), fit.blocks.rho
        )
        if not len(self.places):
            raise NotApplicableError("This model has no endogenous regressor.")
        outcome = Columns(data.y[:, None], (data.name_y,))
        parts = [outcome, data.regressors.take(slice(data.exogenous.k, None))]
        basis = orthonormal(data.net_of_effects(data.exogenous.values))
        self.x = basis.q
        self.columns = basis.residual(
            data.net_of_effects(
                join([*parts, *[data.wy] * (fit.psi_model is not None)]).values
            )
        )
        raw, self.x, self.columns = (
            (self.columns, self.x),
            data.within(self.x),
            data.within(self.columns),
        )
        self.blocks = [(data.within(a), data.within(b)) for a, b in self.blocks]
        if data.error_lag:
            # lambda's moments are quadratic in the hypothesis: a few numbers hold them.
            self.lagged, self.lagged_x = (data.within(data.m.lag(v)) for v in raw)
            both, forms = (
                np.hstack([self.columns, self.lagged]),
                robust_forms(data),
            )
            self.forms = np.array([both.T @ image for image in forms.apply(both)])
        self._bases: tuple[float, list[tuple[Array, Array]]] = (np.nan, [])

    def _lambda(self, mix: Array) -> float:
        u, lagged = np.kron(np.eye(2), mix)
        moments = [
            self.forms @ a @ b for a, b in ((u, u), (u, -2 * lagged), (lagged, lagged))
        ]
        return minimise(np.array(moments).T, np.eye(2), self.data.m)[0]

    def _bases_at(self, lam: float) -> list[tuple[Array, Array]]:
        """For each block, bases of what is held and of what the tested columns add."""
        if lam != self._bases[0]:
            x, pairs = self.x - lam * self.lagged_x if lam else self.x, []
            for held, tested in self.blocks:
                basis = orthonormal(np.hstack([x, held, tested]))
                count = int(np.sum(basis.kept < x.shape[1] + held.shape[1]))
                if count < basis.rank:
                    pairs.append((basis.q[:, :count], basis.q[:, count:]))
            if not pairs:
                raise NotApplicableError("There is no excluded instrument to test.")
            self._bases = (lam, pairs)
        return self._bases[1]

    def __call__(self, values: Array, null: str = "") -> HypothesisTest:
        data, mix, lam = self.data, np.append(1.0, -values), 0.0
        u = self.columns @ mix
        if data.error_lag:
            u -= (lam := self._lambda(mix)) * (self.lagged @ mix)
        total, df, df_resid = 0.0, 0, 0
        for held, tested in self._bases_at(lam):
            e = u - held @ (held.T @ u)
            score, spread = tested.T @ e, data.spread([Source.single(tested, e)])
            # Under equal variances this is R squared, and the sum is the usual F.
            share = min(
                score @ symmetric_inverse(spread) @ score / data.df(), 1 - 1e-15
            )
            df, df_resid = df + len(score), data.df(held.shape[1] + len(score))
            total += share / (1 - share) * df_resid
        name = "Anderson-Rubin" + ", robust" * data.covariance.robust
        return HypothesisTest(name, null, float(total / df), df, df_resid)

    def read(
        self, hypothesis: Any, places: Mapping[str, int], k: int
    ) -> tuple[Array, str]:
        """The values of all the endogenous coefficients, and the hypothesis as text."""
        if isinstance(hypothesis, Mapping):
            digits = {
                k: np.format_float_positional(float(v), trim="0")
                for k, v in hypothesis.items()
            }
            hypothesis = ", ".join(f"`{name}` = {v}" for name, v in digits.items())
        names = [name for name, j in places.items() if j in self.places]
        problem = ValueError(
            "The hypothesis must give a value to every endogenous coefficient and to "
            f"no other, as in 'rho = 0.6, z = 1'. They are {names}."
        )
        if not isinstance(hypothesis, str):
            raise problem
        matrix, target = parse(hypothesis, places, k)
        own = matrix[:, self.places]
        square = len(own) == len(self.places) == np.linalg.matrix_rank(own)
        if not square or np.delete(matrix, self.places, axis=1).any():
            raise problem
        values = np.linalg.solve(own, target)
        shown = [
            next(name for name, j in places.items() if j == at) for at in self.places
        ]
        return values, ", ".join(
            f"{a} = {b:.6g}" for a, b in zip(shown, values, strict=True)
        )
