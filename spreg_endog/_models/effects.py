"""What a fitted model says of changes in its variables: impacts and prediction."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.notes import warn
from .._base.typing import Array
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._inference import impacts
from .._inference.marginal import marginal_impacts
from .._inference.predict import predict
from .._inputs.changes import changes
from .._inputs.formula import read_frame
from .._tables.coefficients import coefficient_frame
from .._tables.export import Table
from ..exceptions import FormulaWarning
from .attributes import Attributes, watched_method


class Effects(Attributes):
    @watched_method
    def impacts(
        self,
        level: float | None = None,
        *,
        method: str = "auto",
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts, with their standard errors.

        W, psi and the control terms are held fixed, also for a z that drives them.
        So are the other terms: the row of ``age`` leaves out that of ``age**2``.

        Parameters
        ----------
        level : float, optional
            Add ``_lower`` and ``_upper`` columns for this confidence level.
        method : {"auto", "exact", "approx"}
            "approx" uses seeded probes. "auto" does so, to within 0.02 standard
            errors, where exact factors would cost much more.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            By variable. ``attrs["approximation_error"]`` is the standard error
            that probes add to the direct and indirect impacts; 0 if exact.
            ``attrs["note"]`` names any variable that is in several terms.
        """
        method = options.choice("method", method, ("auto", "exact", "approx"))
        table = impacts.average_impacts(self._data, self._at(horizon), method, level)
        table.attrs["note"] = self._held_fixed()
        return table

    @watched_method
    def marginal_impacts(
        self,
        level: float | None = None,
        *,
        method: str = "auto",
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Average impacts of each variable of the data, through all its terms.

        Squares, logs, interactions, lags and regimes are followed, and so is the path
        from z through psi. A category's row is the switch to it from the first.
        W and the control terms are held fixed. Without a formula, each column is a
        variable.

        Parameters
        ----------
        level : float, optional
            Add intervals for this confidence level.
        method : {"auto", "exact", "approx"}
            As for :meth:`impacts`.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            With the columns of :meth:`impacts`. ``attrs["left_out"]`` names any
            variable that has no row, with the reason, and so does a warning.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W.from_formula("y ~ x + I(x**2)", s.to_frame(), s.w, z="z")
        >>> model.marginal_impacts().index.tolist()
        ['x']
        """
        data, fit = self._data, self._at(horizon)
        uses_z = data.z_in_x or np.ndim(fit.psi(data.z.values)) > 0
        moves = changes(self._prepared, self._design, uses_z)
        method = options.choice("method", method, ("auto", "exact", "approx"))
        table = marginal_impacts(data, fit, moves, method, level)
        missing = [
            f"No row for {name}: {why}. Compare two calls of predict."
            for name, why in table.attrs["left_out"].items()
        ]
        warn([(FormulaWarning, text) for text in missing])
        note = (
            f"Each row is the effect on {self.name_y} through all of a variable's "
            "terms, averaged over the units, with W held fixed."
        )
        table.attrs["note"] = " ".join([note, *missing])
        return table

    def impacts_table(self, *, marginal: bool = False, horizon: str = "short") -> Table:
        """The impacts as a table for a paper, with stars and notes.

        Parameters
        ----------
        marginal : bool
            Show :meth:`marginal_impacts` in place of :meth:`impacts`.
        horizon : {"short", "long"}

        Returns
        -------
        Table
        """
        compute = (
            self.marginal_impacts
            if options.flag("marginal", marginal)
            else self.impacts
        )
        frame = compute(horizon=horizon)
        columns = {
            kind.capitalize(): coefficient_frame(
                frame[kind].to_numpy(),
                frame[f"{kind}_se"].to_numpy(),
                frame.index,
                0.95,
            )
            for kind in impacts.KINDS
        }
        return Table(columns, [frame.attrs["note"]])

    def _at(self, horizon: str) -> Estimate:
        short = options.choice("horizon", horizon, ("short", "long")) == "short"
        return self._fit if short else impacts.long_run(self._data, self._fit)

    def _held_fixed(self) -> str:
        text = "Each row holds W, the spatial coefficients and the other terms fixed."
        if isinstance(self._fit, ControlEstimate) and self._data.z_in_x:
            text += " For z it is the effect as a regressor, not through W or psi."
        roles = ["x", self._prepared.z_role] if self._data.z_in_x else ["x"]
        if self._design is not None and (shared := self._design.shared(*roles)):
            text += (
                " marginal_impacts() gives the whole effect of a variable that is in "
                f"several terms: {', '.join(shared)}. Here each term counts separately."
            )
        if self._data.regimes is not None:
            text += (
                " A regime's row is the impact if all units had its slopes; "
                "marginal_impacts() gives each unit its own."
            )
        return text

    @watched_method
    def unit_impacts(
        self,
        variable: str | None = None,
        level: float | None = None,
        *,
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Each unit's exact impacts, on the data's index.

        Direct is the response to the unit's own x, total the response to a rise
        everywhere, and indirect their difference.

        Parameters
        ----------
        variable : str, optional
            By default all, with each column prefixed by its variable's name.
        level : float, optional
            Add intervals for this confidence level.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            With the columns of :meth:`impacts`.
        """
        return impacts.unit_impacts(
            self._data, self._at(horizon), self.index, variable, level
        )

    @watched_method
    def predict(
        self,
        x: Any = None,
        w: Any = None,
        *,
        z: Any = None,
        yend: Any = None,
        data: Any = None,
        ids: Any = None,
        regimes: Any = None,
    ) -> Array:
        """The reduced form, with the control terms and the error at zero.

        It includes any fixed effects, and takes time lags as observed.

        Parameters
        ----------
        x, z, yend : array_like or DataFrame, optional
            New values, in the form given to the fit. Those left out stay as fitted.
            A formula's transforms and categories are applied to them.
        w : libpysal W, WSP or Graph, or scipy sparse matrix, optional
            New weights. A new z does not rebuild them.
        data : DataFrame, optional
            For a model from a formula: new values of all its variables.
        ids : array_like or str, optional
            Each new row's id in the weights. By default the rows are matched by
            their index, or by the column that gave the fit its ids.
        regimes : array_like or str, optional
            Each new row's regime. By default it is read from the column or index
            level that gave the fit's, if the new data have that; else it is as fitted.

        Returns
        -------
        ndarray, n x 1
            In the order of the new data.
        """
        new = {"x": x, "z": z, "yend": yend}
        if data is not None and (self._design is None or x is not None):
            raise ValueError("data replaces x, and only for a model from a formula.")
        frame = None if data is None else read_frame(data)
        return predict(
            self._prepared, self._fit, self._design, new, frame, w, ids, regimes
        )[:, None]
