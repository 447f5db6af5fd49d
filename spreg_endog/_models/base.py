"""This module holds the base class, which fits a specification and reports on it."""

import html
import inspect
from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from typing import Any, Self, TypeVar, cast

from formulaic.utils.context import capture_context

from .._base import options
from .._base.coefficients import number
from .._base.notes import warn
from .._diagnostics.catalogue import rejection_line, warnings_of
from .._fit.family import Arguments, Family, RefusedError
from .._fit.fitted import Fitted
from .._fit.specification import Formula, Specification
from .._impacts.scenario import scenario
from .._impacts.scenario_table import Scenario
from .._inputs.weights.read_weights import is_weights
from .._progress.line import watched
from .._recommendation.procedure import recommended
from .._report.rivals import rivals
from .._report.rivals_table import Rivals
from .._report.summary_writer import Display, SummaryWriter
from . import docs
from .methods import saving
from .results import SpatialResults, watched_method

Constructor = TypeVar("Constructor", bound=Callable[..., None])
# The public classes, by the name of their family.
_CLASSES: dict[str, type["Model"]] = {}


class Model(SpatialResults):
    """Each public class derives from this one, which fits and reports.

    A subclass names its `_family`, and its constructor calls `_fit_arguments`.
    """

    _family: Family
    # from_formula sets this before it runs the constructor.
    _formula: Formula | None = None

    def __init_subclass__(cls) -> None:
        cls.__doc__ = docs.fill(cls.__doc__)
        if "_family" in vars(cls):
            _CLASSES[cls._family.name] = cls

    def _fit_arguments(self, arguments: Arguments) -> None:
        """Fit the model from the local variables of its constructor."""
        given = {name: value for name, value in arguments.items() if name != "self"}
        formula = vars(self).pop("_formula", None)
        self._run(Specification(self._family, given, formula))

    def _run(
        self,
        specification: Specification,
        fit: Callable[[Specification], Fitted] = Fitted.of,
    ) -> None:
        """Fit a specification, hold its results, and give its warnings."""
        self._display = Display(specification.arguments)
        self._progress = self._display.progress
        self.name_ds = self._display.name_ds
        self.name_w = self._display.name_w
        with watched(type(self).__name__, self._progress):
            fitted = fit(specification)
            self._store(fitted)
            notes = [*fitted.notes, *warnings_of(fitted)]
        if fitted.design is not None:
            notes += fitted.design.notes(fitted.family.z_role)
        self.warnings = [f"{kind.__name__}: {text}" for kind, text in notes]
        warn(notes)

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        given = fitted.specification.arguments
        if "robust" in given:
            self.robust = fitted.data.covariance.name
        if "method" in given:
            self.method = given["method"].lower()

    def _details(self) -> str:
        """Return what this class adds under the summary's coefficient table."""
        return ""

    @cached_property
    @watched_method
    def summary(self) -> str:
        """Return the report, in spreg's layout. It is written when it is first read."""
        writer = SummaryWriter(self, self._fitted, self._display)
        return writer.write(self.warnings, self._details())

    def _heading(self) -> str:
        n, fault = self.n - self.n_without_lags, self._fitted.fault
        flag = f" ({fault})" if fault else ""
        rows = self._fitted.selection
        if rows is not None and rows.n_missing:
            flag = f" ({rows.n_missing} dropped for missing values){flag}"
        return f"{type(self).__name__} of {self.name_y}, n = {n}{flag}"

    def _remarks(self) -> list[str]:
        """Return the lines that are shown under the table of coefficients."""
        return [*self.warnings, *filter(None, [self._fitted.once(rejection_line)])]

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format=number)
        return "\n".join([self._heading(), table, *self._remarks()])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(float_format=number)
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self._remarks())
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}{notes}"

    def refit(self, **changes: Any) -> "Model":
        """Fit the same data again, with other options, weights or formula.

        The result is that of the constructor, or of :meth:`from_formula`, with the same
        changes. The model keeps copies of its inputs, so later changes to yours do not
        count. A new `robust` drops the `gwk` and `clusters` that it does not take.

        Parameters
        ----------
        **changes
            Any of the constructor's options, or ``z=None`` to take W as exogenous.
            Any term in z that the equation of y had then stays, as a column of x.
            `clusters`, `absorb` and `regimes` may name any column of a formula's data.
            `w` takes other weights, and drops the old `name_w`.

            For a model from a formula, `formula` takes another on the same table, with
            a `context` as in :meth:`from_formula`. It replaces all that the old one
            gave, such as ``[z ~ q]`` and the effects after ``|``. Arguments that were
            passed by name stay, unless the new formula gives them. The `name_x` or
            `name_y` of a part that has changed is dropped.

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
        if "formula" in changes and changes.get("context") is None:
            changes["context"] = capture_context(1)
        specification = self._fitted.changed(**changes)
        model = object.__new__(_CLASSES[specification.family.name])
        model._run(specification)
        return model

    def recommended(self) -> Self:
        """Refit the model with the options that real data of this shape need.

        The class and the regressors stay the same, and so does any `m`, kernel or
        cluster that you chose. Where the class can take them, the fit gains:

        - a spatial error, on the links of W (``m="links"``);
        - White's standard errors or, in a panel, clusters by unit;
        - a curve in the effect of z (``z_spline=4``);
        - in IV, instruments that leave out the lags of z (``instruments="x"``);
        - in a panel, unobserved common factors and time lags, if their tests reject.

        It never adds spatial lags of x. That is another model, which :meth:`rivals`
        fits. The summary says what was changed and why, and shows a second interval
        for rho that rests on x alone. Anything that the fit should allow for and
        cannot is a warning. Calling this on its own result changes nothing.

        Returns
        -------
        A new fitted model, which has converged and is stable.

        Raises
        ------
        ValueError
            If there is no such fit. The message gives the reason.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w).recommended()
        >>> model.robust, model.name_x[-2:]
        ('white', ['W_y', 'lambda'])
        """
        model = object.__new__(type(self))
        model._run(self._fitted.specification, lambda _: recommended(self._fitted))
        return model

    def rivals(
        self, level: float = 0.95, *, n_jobs: int | None = None, progress: bool = True
    ) -> Rivals:
        """Refit under each rival explanation of the spillover.

        The rivals are an exogenous W, spatial error dependence, a curve in the effect
        of z, spatially lagged regressors, robust or clustered standard errors and, in a
        panel, an unobserved common factor and time lags. Those that the model has, or
        cannot take, are left out. The last fit is that of :meth:`recommended`, unless
        that changes nothing. The table reports every fit and picks no winner.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        n_jobs : int, optional
            The number of workers, as in joblib.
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
        """Return how each unit's y would differ with other values of x, z or W.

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
        return scenario(self._fitted.unscaled, {"data": data, "x": x, "z": z}, w, ids)

    save = saving.save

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
            ``"y ~ x | state + year"`` absorbs fixed effects. In a panel,
            ``lag(x, k=1)`` is x of the same unit, k periods earlier.
        data : DataFrame, GeoDataFrame, or polars or Arrow table
            The formula may name its columns and its index levels. Rows with missing
            values are an error, unless you pass ``missing="drop"``.
        w : weights
            The spatial weights, in any form that the constructor takes.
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
        model = object.__new__(cls)
        model._formula, given = Formula.read(
            formula, data, cls._family, arguments | {"w": w}, context
        )
        cls.__init__(model, **given)
        return model


class _OrderError(TypeError, ValueError):
    """The weights came in the wrong position. A caller may catch either base class."""


def fitting(constructor: Constructor) -> Constructor:
    """Explain a call that has spreg's order of arguments, or another class's option."""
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
        reason = self._family.lacking(named)
        if reason:
            raise RefusedError(reason)
        taken = {k: v for k, v in named.items() if k not in self._family.lacks}
        constructor(self, *arguments, **taken)

    return cast(Constructor, checked)
