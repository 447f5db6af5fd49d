"""The one way through: checked data, an estimate, its warnings, a report."""

import html
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, Self, TypeVar, cast

from formulaic.utils.context import capture_context

from .._base import options
from .._base.coefficients import number
from .._base.notes import Note, warn
from .._fit.fitted import Fitted, Method
from .._impacts.scenario import scenario
from .._impacts.scenario_table import Scenario
from .._inputs.formula.read_formula import read_formula
from .._inputs.prepare import Prepared
from .._inputs.weights.read_weights import is_weights
from .._progress.line import watched
from .._report.alerts import alerts
from .._report.rivals import rivals
from .._report.rivals_table import Rivals
from ..exceptions import SizeLimitError
from . import docs
from .arguments import kept
from .diagnostics import Battery, Check
from .report import Display, SummaryWriter
from .results import SpatialResults, watched_method

Constructor = TypeVar("Constructor", bound=Callable[..., None])
_DATA = ("y", "x", "z", "yend", "q", "w", "ids")


class Model(SpatialResults):
    """A class's constructor checks its arguments, and then calls `_run`."""

    # The constructor's name for its endogenous variables.
    _z_role: str
    # The class whose constructor made the fit, and copies of what that was given.
    _kind: type["Model"]
    _arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.__doc__ = docs.fill(cls.__doc__)

    def _run(self, prepared: Prepared, method: Method, display: Display) -> None:
        try:
            fit = method.estimator(prepared.data)
        except MemoryError as error:
            raise _OutOfMemoryError(
                "The fit ran out of memory. For many dummies, use absorb. "
                "GM_Endog_W(method='g2siv') needs the least."
            ) from error
        self._store(Fitted(prepared, method, fit))
        self._display = display
        self._progress = display.progress
        self.name_ds = display.name_ds
        self.name_w = display.name_w
        self.warnings: list[str] = []
        self._warn(prepared.notes + alerts(self._fitted))

    def _class_checks(self) -> list[Check]:
        """The tests that only this class has."""
        return []

    def _details(self) -> str:
        """What this class adds under the summary's coefficient table."""
        return ""

    def _battery(self) -> Battery:
        return Battery(self._fitted, self._class_checks(), self._display.white_test)

    @cached_property
    @watched_method
    def summary(self) -> str:
        """The report, in spreg's layout. It is written when first read."""
        writer = SummaryWriter(self, self._fitted, self._display, self._battery())
        return writer.write(self.warnings, self._details())

    def _heading(self) -> str:
        return f"{type(self).__name__} of {self.name_y}, n = {self.n}"

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format=number)
        return "\n".join([self._heading(), table, *self.warnings])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(float_format=number)
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.warnings)
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}{notes}"

    def _warn(self, notes: list[Note]) -> None:
        self.warnings += [f"{kind.__name__}: {text}" for kind, text in notes]
        warn(notes)

    def _refit_call(
        self, changes: dict[str, Any]
    ) -> tuple[type["Model"], dict[str, Any]]:
        """The class and the arguments of a refit."""
        arguments = self._arguments | changes
        # A new kind of standard errors drops what only the old kind took.
        if "robust" in changes and changes["robust"] != "hac":
            stale = {"gwk", "clusters"} - changes.keys()
            if changes["robust"] == "cluster":
                stale.discard("clusters")
            arguments = {k: v for k, v in arguments.items() if k not in stale}
        return self._kind, arguments

    def refit(self, **changes: Any) -> "Model":
        """Fit the same data again, with some options changed.

        The model keeps copies of its inputs, so later changes to yours do not count.

        Parameters
        ----------
        **changes
            Any of the constructor's options, or ``z=None`` to take W as exogenous.
            Labels such as `clusters` may name only the ids, the index, or a column that
            the fit used for labels; pass any other as a Series.

        Returns
        -------
        A new fitted model.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
        >>> model.refit(slx_lags=1, robust="white").name_x
        ['CONSTANT', 'x', 'W_x', 'control_z', 'W_y']
        """
        for name in changes.keys() & set(_DATA):
            if name != "z" or changes[name] is not None:
                raise ValueError(
                    f"refit changes options, not data. For another {name}, call "
                    f"{self._kind.__name__} again."
                )
        kind, arguments = self._refit_call(changes)
        model = kind(**arguments)
        if "z" not in changes:
            model._fitted = replace(model._fitted, design=self._design)
        return model

    def rivals(
        self, level: float = 0.95, *, n_jobs: int | None = None, progress: bool = True
    ) -> Rivals:
        """Refit under each rival explanation of the spillover.

        They are an exogenous W, shared shocks, z's own curve, neighbours' x, robust or
        clustered errors and, in a panel, a common factor and z's past. Those that the
        model has, or cannot take, are left out. If the data call for several, a last
        fit has them together. It reports every fit and picks no winner.

        Parameters
        ----------
        level : float
            Of the intervals.
        n_jobs : int, optional
            As in joblib.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Comparison
            With `verdict`, `spillovers()`, `models` and `failures`. A refit that fails
            is a labelled column. :func:`spreg_endog.plots.rivals` draws it.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> table = ML_Endog_W(s.y, s.x, s.z, s.w).rivals(progress=False)
        >>> list(table.models)[:4]
        ['As fitted', 'Exogenous W', 'Shared shocks', "z's curve"]
        """
        level = options.positive("level", level, 1)
        return rivals(self, level, n_jobs, options.flag("progress", progress))

    @watched_method
    def scenario(
        self,
        data: Any = None,
        *,
        x: Any = None,
        z: Any = None,
        w: Any = None,
        ids: Any = None,
    ) -> Scenario:
        """How each unit's y would differ with other values of x, z or W.

        With S = I - diag(psi) W, each unit keeps its structural error u = S y - X beta,
        and so its fixed effects, factors and control terms. W, psi and every regressor
        are made again from the new values, and then::

            change    = S_new^-1 (X_new beta + u) - y
            fixed_w   = the same, with W and psi as fitted, in S and in X
            through_w = change - fixed_w

        With `time_lag` the change carries forward. z follows the path that you give,
        and the first period's y and Wy stay as observed.

        Parameters
        ----------
        data : DataFrame, Series or dict, optional
            For a model from a formula: new values of any of its variables.
        x, z : DataFrame, Series, dict or array_like, optional
            New values, in the form given to the fit; `z` also stands for yend. Here and
            in `data`, columns and labelled rows that are left out stay as fitted, and
            a single value in a dict is for every row. In a model with no z, `z` holds
            the variables from which :func:`economic_weights` built W.
        w : weights, optional
            New weights; for several matrices, a list or a dict. By default those from
            :func:`economic_weights` are rebuilt, and others are held. Pass the fit's
            own to hold them whatever changes.
        ids : array_like or str, optional
            Each new row's id in the weights. By default rows are matched by their
            index, or by the column that gave the fit its ids.

        Returns
        -------
        Scenario
            Its intervals are for the coefficients' uncertainty, by the delta method,
            with u recomputed at each value of them.

        Raises
        ------
        ValueError
            If W depends on a changed variable and cannot be rebuilt, or if the new
            process is not stable.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
        >>> result = model.scenario(z=s.z[s.z["z"] < 0] + 0.5)
        >>> result.to_frame().columns[:4].tolist()
        ['change', 'std_err', 'lower', 'upper']
        """
        return scenario(self._fitted, {"data": data, "x": x, "z": z}, w, ids)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        w: Any = None,
        *,
        context: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> Self:
        """Fit the model from a formulaic formula.

        Parameters
        ----------
        formula : str
            Such as ``"log(y) ~ x + C(state)"``; ``- 1`` drops the constant.
            ``"y ~ x + [z ~ q]"`` makes z a regressor, instrumented by q.
            ``"y ~ ."`` takes every column that has no other job, and
            ``"y ~ x | state + year"`` absorbs fixed effects.
        data : DataFrame, GeoDataFrame, or polars or Arrow table
            Rows with missing values are an error, since W needs every unit.
        w : libpysal W, WSP or Graph, or scipy sparse matrix
            The weights.
        context : mapping, optional
            Functions and constants for the formula; by default the caller's.
        **arguments
            The constructor's. ``z``, ``yend`` and ``q`` may be formula text such
            as ``"log(income) + age"``, or lists of column names. ``ids`` may be
            the name of a column.

        Returns
        -------
        The fitted model.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> ML_Endog_W.from_formula("y ~ x + I(x**2)", s.to_frame(), s.w, z="z").name_x
        ['CONSTANT', 'x', 'I(x ** 2)', 'control_z', 'W_y']
        """
        if context is None:
            context = capture_context(1) or {}
        design, given = read_formula(
            formula, data, cls._z_role, arguments | {"w": w}, context
        )
        model = cls(**given)
        model._fitted = replace(model._fitted, design=design)
        model._warn(design.notes(cls._z_role))
        return model


class _OutOfMemoryError(SizeLimitError, MemoryError):
    """A caller may catch either."""


class _OrderError(TypeError, ValueError):
    """Misplaced weights have been either kind of error, depending on the call."""


def fitting(constructor: Constructor) -> Constructor:
    """Explain a call in spreg's order, show progress, and keep the arguments."""
    names = list(inspect.signature(constructor).parameters.values())[1:]
    order = [p.name for p in names if p.kind is p.POSITIONAL_OR_KEYWORD]

    @wraps(constructor)
    def checked(self: Any, *arguments: Any, **named: Any) -> None:
        for j, value in enumerate(arguments):
            if is_weights(value) and j != order.index("w"):
                raise _OrderError(
                    f"The weights came as argument {j + 1}, but the order is "
                    f"{type(self).__name__}({', '.join(order)}), which may differ from "
                    "spreg's. Pass them by name: w=..., and m=... for the error's."
                )
        with watched(type(self).__name__, bool(named.get("progress", True))):
            constructor(self, *arguments, **named)
            given = dict(zip(order, arguments, strict=False)) | named
            self._arguments = kept(given, self._prepared)
        lineage = type(self).__mro__
        self._kind = next(k for k in lineage if vars(k).get("__init__") is checked)

    return cast(Constructor, checked)
