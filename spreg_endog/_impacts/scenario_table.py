"""This module presents a scenario's changes in y, by unit and by group."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.coefficients import critical_value
from .._base.typing import Array, Matrix
from .._inputs.prepare import Prepared
from .averages import averaging
from .interpretation import Interpretation
from .shared import delta_method

_SHOWN = ["change", "std_err", "lower", "upper"]


@dataclass(frozen=True)
class ChangeInY:
    """This record holds m changes in y, with what their intervals need.

    Attributes
    ----------
    values : array of shape (m,)
    slopes : array of shape (m, p)
        The derivatives of the changes in p of an interpretation's parameters.
    places : array of shape (p,)
        The positions of those parameters. The derivatives in the others are zero.
    along_psi : array of shape (m, 3)
        Each change's slope in psi, and its curvature as psi falls and as it rises.
    """

    values: Array
    slopes: Array
    places: Array
    along_psi: Array

    def averaged(self, shares: Matrix) -> "ChangeInY":
        """Return the weighted means of the changes, one for each row of `shares`."""
        values, slopes = shares @ self.values, shares @ self.slopes
        return ChangeInY(values, slopes, self.places, shares @ self.along_psi)

    def less(self, other: "ChangeInY") -> "ChangeInY":
        """Return these changes minus the other ones."""
        places = np.union1d(self.places, other.places)
        slopes = np.zeros((len(self.values), len(places)))
        slopes[:, np.searchsorted(places, self.places)] = self.slopes
        slopes[:, np.searchsorted(places, other.places)] -= other.slopes
        return ChangeInY(
            self.values - other.values, slopes, places, self.along_psi - other.along_psi
        )

    def std_err(self, interpretation: Interpretation) -> Array:
        """Return each change's standard error, by the delta method."""
        vm = interpretation.vm[np.ix_(self.places, self.places)]
        return delta_method(self.slopes, vm)

    def columns(
        self, interpretation: Interpretation, critical: float
    ) -> dict[str, Array]:
        """Return each change d, its standard error s, and the ends of its interval.

        The interval is the range of d + s t + b (r t)^2 / 2 as t runs between the
        critical values. r is the change's correlation with psi, and b is its curvature
        in psi on that side. With b = 0 this is the usual interval of the delta method.
        """
        std_err = self.std_err(interpretation)
        slope, down, up = self.along_psi.T
        correlation = np.divide(slope, std_err, np.zeros(len(slope)), where=std_err > 0)
        lower = upper = self.values
        for t in np.linspace(-critical, critical, 11):
            move = correlation.clip(-1, 1) * t
            curve = np.where(move < 0, down, up) * move**2 / 2
            value = self.values + std_err * t + curve
            lower, upper = np.minimum(lower, value), np.maximum(upper, value)
        return dict(zip(_SHOWN, (self.values, std_err, lower, upper), strict=True))


def _as_text(table: pd.DataFrame) -> str:
    """Format a table so that its first standard error shows three digits."""
    std_err = table["std_err"].iloc[0]
    decimals = 4
    if 1e-12 < std_err < np.inf:
        decimals = max(2 - int(np.floor(np.log10(std_err))), 0)
    return str(table.to_string(float_format=lambda value: f"{value:z.{decimals}f}"))


@dataclass(eq=False, repr=False)
class Scenario:
    """A scenario says how y would differ. A model's ``scenario`` method returns one.

    Attributes
    ----------
    if_direct : Scenario or None
        Without q, the data cannot tell a direct effect of z from its correlation with
        the error. This object takes the control's coefficient to be that correlation,
        and `if_direct` takes it to be the direct effect. It is None if the model has
        only one interpretation.
    df_t : float or None
        The degrees of freedom of the intervals: the least among the coefficients that
        are involved. It is None for normal intervals.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> result = ML_Endog_W(s.y, s.x, s.z, s.w).scenario(z=s.z.where(s.z > 0, s.z / 2))
    >>> len(result.to_frame()) == len(s.y)
    True
    >>> result.if_direct.mean(by=s.z["z"] > 0).index.tolist()
    [False, True]
    """

    _prepared: Prepared
    _fault: str
    _interpretation: Interpretation
    _change: ChangeInY
    _fixed_w: ChangeInY
    _description: list[str]
    _note: str
    if_direct: "Scenario | None"

    @property
    def df_t(self) -> float | None:
        """Return the intervals' degrees of freedom, or None for normal intervals."""
        df = self._interpretation.df
        if df is None:
            return None
        return float(df[self._change.places].min(initial=df.max()))

    def _table(self, shares: Matrix, index: pd.Index, level: float) -> pd.DataFrame:
        """Return the frame of the averages in `shares`, which has one in each row."""
        change = self._change.averaged(shares)
        fixed_w = self._fixed_w.averaged(shares)
        through_w = change.less(fixed_w)
        columns = {
            **change.columns(self._interpretation, critical_value(level, self.df_t)),
            "through_w": through_w.values,
            "through_w_se": through_w.std_err(self._interpretation),
            "fixed_w": fixed_w.values,
            "fixed_w_se": fixed_w.std_err(self._interpretation),
        }
        if self.if_direct is not None:
            columns["change_if_direct"] = shares @ self.if_direct._change.values
        return pd.DataFrame(columns, index)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each row's change in y, on the index of the data.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            ``change``, with its ``std_err``, ``lower`` and ``upper``. The interval
            follows the change's curve in rho, so it is not symmetric. Then its two
            parts, each with a standard error: ``fixed_w``, the change if W and psi
            stayed as fitted, and ``through_w``, the rest. If `if_direct` exists,
            ``change_if_direct`` is its change.
        """
        index = self._prepared.units.index.copy()
        return self._table(sparse.identity(len(index), format="csr"), index, level)

    def mean(
        self,
        units: Any = None,
        *,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the mean change over all rows, over some of them, or by group.

        With `time_lag`, a row whose unit is absent from the period before counts in no
        mean, since what would have carried over to it is unknown.

        Parameters
        ----------
        units : array_like, optional
            The rows to average: a mask, or labels of the data's index. In a panel,
            labels of units take all their periods.
        by : array_like or str, optional
            Each row's group, or the name of a level of the index or of a panel's ids.
        weights : array_like, optional
            Each row's weight in its mean, such as its population.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            A row for each group, or just one, with the columns of :meth:`to_frame`.
        """
        return self._table(*averaging(self._prepared, units, by, weights), level)

    def _overview(self) -> pd.DataFrame:
        """Return the rows that are printed: the mean, its parts and the extremes."""
        data = self._prepared.data
        mean = self.mean().iloc[0]
        rows = {"Mean change": mean[_SHOWN].tolist()}
        if self._fixed_w is not self._change:
            everyone = averaging(self._prepared, None, None, None)[0]
            parts = {
                "  through W": self._change.less(self._fixed_w),
                "  with W fixed": self._fixed_w,
            }
            critical = critical_value(0.95, self.df_t)
            for label, part in parts.items():
                found = part.averaged(everyone).columns(self._interpretation, critical)
                rows[label] = [value.item() for value in found.values()]
        if data.past is not None:
            is_last = np.isin(np.arange(data.n), data.past.periods[-1])
            if data.in_use[is_last].any():
                rows["In the last period"] = self.mean(is_last)[_SHOWN].iloc[0].tolist()
        units = self.to_frame().set_axis(self._prepared.units.ids)[data.in_use]
        ends = {"Lowest": units["change"].argmin(), "Highest": units["change"].argmax()}
        if np.allclose(units["change"], mean["change"], rtol=1e-6, atol=0):
            ends = {}
        for label, place in ends.items():
            name = units.index[[place]].tolist()[0]
            rows[f"{label}: {name}"] = units[_SHOWN].iloc[place].tolist()
        return pd.DataFrame(rows.values(), list(rows), _SHOWN)

    def __repr__(self) -> str:
        name = self._prepared.data.name_y
        lines = [f"Scenario for {name}, with 95% intervals", *self._description]
        if self.if_direct is not None:
            lines += [
                "Without an instrument q, the control's coefficient has two meanings,",
                "and the data cannot choose. The second is in .if_direct.",
            ]
        for each in (self, self.if_direct):
            if each is not None:
                lines += ["", each._note] if each._note else [""]
                lines.append(_as_text(each._overview()))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
