"""This module holds the class for Jin and Lee's GS2SLS with many instruments."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import number, unique_names
from .._base.typing import Array, Names
from .._data.data import Data
from .._estimators.gs2sls.jin_lee import many_instruments
from .._estimators.gs2sls.selection import SelectionGrid
from .._fit.family import Arguments, Family, Method
from .._fit.fitted import Fitted
from .._inputs.covariance_options import Errors
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .._report import summary_blocks
from .base import fitting
from .control_and_gs2sls import ALWAYS_LAGGED, WITHOUT_CONTROL, GS2SLSModel


def _criterion_weights(data: Data, given: Any) -> Array:
    """Read `mse_weights` as one number for each coefficient but lambda."""
    names = unique_names(data.regressors.names + data.wy.names)
    if given is None:
        return np.ones(len(names))
    if isinstance(given, Mapping | pd.Series):
        places = {"rho": len(names) - 1} | {name: j for j, name in enumerate(names)}
        unknown = [key for key, _ in given.items() if key not in places]
        if unknown:
            raise ValueError(
                f"mse_weights has {unknown}; the coefficients are {names}."
            )
        weights = np.zeros(len(names))
        for key, value in given.items():
            weights[places[str(key)]] = value
    else:
        weights = np.array(given, dtype=float).ravel()
    if (
        len(weights) != len(names)
        or not np.isfinite(weights).all()
        or not weights.any()
    ):
        raise ValueError(
            f"mse_weights needs a finite number, not all zero, for each of {names}."
        )
    return weights


def _frame(grid: SelectionGrid) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(grid), names=["w_lags", "n_q"])
    return pd.DataFrame(list(grid.values()), index, ["n_instruments", "criterion"])


def _title(error_lag: bool, bias_correct: bool) -> str:
    kind = "LAG AND ERROR" if error_lag else "LAG"
    method = "GS2SLS" if error_lag else "2SLS"
    if bias_correct:
        method = f"BIAS-CORRECTED {method}"
    return f"SPATIAL {kind}, MANY IV ({method})"


def _correction(given: Arguments) -> tuple[bool, str]:
    """Read `bias_correct`, and the kind of standard errors that goes with it."""
    bias_correct = options.flag("bias_correct", given["bias_correct"])
    if given["se"] is None:
        return bias_correct, "adjusted" if bias_correct else "paper"
    se = options.choice("se", given["se"], ("adjusted", "paper"))
    if se == "adjusted" and not bias_correct:
        raise ValueError("se='adjusted' needs bias_correct=True.")
    return bias_correct, se


def _read(given: Arguments) -> tuple[Prepared, Method]:
    error_lag = options.flag("error_lag", given["error_lag"])
    dependence = Dependence(given["m"] if error_lag else None, error_lag, z_lag=False)
    prepared = prepare(given, Errors(), dependence)
    bias_correct, se = _correction(given)
    if given["mse_weights"] is not None and not given["select"]:
        raise ValueError("mse_weights applies only with select=True.")
    estimator = partial(
        many_instruments,
        w_lags=int(given["w_lags"]),
        select=options.flag("select", given["select"]),
        bias_correct=bias_correct,
        weights=_criterion_weights(prepared.data, given["mse_weights"]),
        adjusted=se == "adjusted",
        exact_traces=options.flag("exact_traces", given["exact_traces"]),
    )
    return prepared, Method(_title(error_lag, bias_correct), estimator)


_ONE_COVARIANCE = (
    "its bias correction and criterion need independent errors with one variance. "
    "GS2SLS_Het allows for any other kind"
)
_LACKS = WITHOUT_CONTROL | {
    "time_lag": (
        "its bias correction takes the instruments as strictly exogenous, which last "
        "period's y is not. Use GS2SLS_Het"
    ),
    "factors": (
        "its bias correction is for errors that are independent, which they are not "
        "once estimated factors are removed. ML_Endog_W and GM_Endog_W take them"
    ),
    "robust": _ONE_COVARIANCE,
    "gwk": _ONE_COVARIANCE,
    "clusters": _ONE_COVARIANCE,
    "efficient": "under its equal variances, 2SLS is already the efficient GMM",
    "w_iv": (
        "its bias correction is a mean over the errors with W held fixed, which is "
        "wrong for a W that depends on them. Use GS2SLS_Het"
    ),
}
MANY_INSTRUMENTS = Family("GS2SLS_ManyIV", None, _read, _LACKS | ALWAYS_LAGGED)


class GS2SLS_ManyIV(GS2SLSModel):
    """Fit a spatial lag and error model with many instruments, correcting their bias.

    It can also choose the instruments by approximate mean squared error (Jin and
    Lee 2013). The errors must have equal variances. Besides the attributes of
    :class:`SpatialResults` it has those below.

    Parameters
    ----------
    {y}
    yend : array_like, Series, DataFrame or None
        Endogenous regressors.
    q : array_like, Series, DataFrame or None
        Excluded instruments, the most promising first.
    {w}
    m : weights or "links", optional
        The weights of the error; `w` by default. "links" is the links of `w`,
        equally weighted and row-standardised.
    w_lags : int
        Spatial lags of x and q among the instruments.
    select : bool
        Choose how many spatial lags, up to `w_lags`, and how many of the first columns
        of q to use as instruments.
    bias_correct : bool
        Subtract the estimated many-instrument bias.
    se : {"adjusted", "paper"}, optional
        The paper's standard errors are too small. "adjusted" adds the noise of the
        many instruments and of the correction. It needs `bias_correct`, and is
        the default with it.
    mse_weights : array_like or mapping, optional
        The combination of coefficients (all but lambda) whose error the search
        minimises; ones by default, so the choice depends on their units.
    exact_traces : bool
        Past 2,000 units (1,400 on a network), some traces in the standard errors and
        criterion come from seeded stochastic trace estimation. True turns that off, at
        a cost that grows as n squared.
    error_lag : bool
        False leaves lambda out, and `lam` is then None.
    {absorb}
    {shared}
    name_yend, name_q : list of str, optional
        Labels for the columns of yend and q.
    name_m : str, optional
        Label for m.

    Attributes
    ----------
    selected : tuple of int
        The ``(w_lags, n_q)`` used.
    selection : DataFrame or None
        By ``(w_lags, n_q)``: ``n_instruments``, and the ``criterion`` up to a
        constant; NaN where the set is too small to identify the model.
    correction : Series
        The estimated bias that was subtracted from each coefficient.

    Examples
    --------
    >>> from spreg_endog import GS2SLS_ManyIV, dgp
    >>> s = dgp.many_iv(r2=0.7, n_q=5, seed=0)
    >>> model = GS2SLS_ManyIV(s.y, None, s.z, s.q, s.w, select=True)
    >>> model.selected == model.selection["criterion"].idxmin()
    True
    """

    _family = MANY_INSTRUMENTS

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any,
        q: Any,
        w: Any,
        *,
        m: Any = None,
        w_lags: int = 4,
        select: bool = False,
        bias_correct: bool = True,
        se: str | None = None,
        mse_weights: Any = None,
        exact_traces: bool = False,
        error_lag: bool = True,
        absorb: Any = None,
        ids: Any = None,
        constant: bool = True,
        slx_lags: int = 0,
        slx_vars: Any = None,
        regimes: Any = None,
        weights: Any = None,
        missing: str = "raise",
        spat_diag: bool = True,
        spat_impacts: str | Sequence[str] | None = "full",
        white_test: bool = False,
        vm: bool = False,
        latex: bool = False,
        progress: bool = True,
        name_y: str | None = None,
        name_x: Names = None,
        name_yend: Names = None,
        name_q: Names = None,
        name_m: str | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        self._fit_arguments(locals())

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.bias_correct, self.se = _correction(fitted.specification.arguments)
        found = self._fit.many_iv
        assert found is not None
        self.selected = found.selected
        names = self.name_x[: self._fit.blocks.lam.start]
        self.correction = pd.Series(found.correction, names, copy=True)
        self.selection = None if found.grid is None else _frame(found.grid)

    def _details(self) -> str:
        return self._errors_line() + self._instruments_line() + self._correction_line()

    def _errors_line(self) -> str:
        text = "Standard errors: they assume equal variances (homoskedasticity)"
        if self.se == "adjusted":
            text += ", and carry the noise of many instruments and of the correction"
        else:
            text += ". These are the paper's, which run small; see se='adjusted'"
        return summary_blocks.paragraph(text)

    def _instruments_line(self) -> str:
        assert self._fit.iv is not None
        w_lags, n_q = self.selected
        how = "used" if self.selection is None else "chosen by approximate MSE"
        text = f"Instruments {how}: lags up to order {w_lags}"
        if n_q:
            text += f" and the first {n_q} columns of q"
        count = self._fit.iv.instruments.basis.rank
        return summary_blocks.paragraph(f"{text}, {count} in all")

    def _correction_line(self) -> str:
        if not self.bias_correct:
            return "Bias correction: none\n"
        sizes = [
            f"{self.name_x[j]} {number(bias)} ({bias / self.std_err[j]:.2f} standard "
            "errors)"
            for j, bias in enumerate(self.correction)
            if j >= self._data.exogenous.k
        ]
        return summary_blocks.listing("Bias correction, subtracted", sizes)
