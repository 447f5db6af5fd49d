"""This module sets fitted models side by side, from this package and from spreg."""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._base import options
from ..._base.coefficients import unique_names
from ..._base.notes import Note, warn
from ..._base.typing import Array
from ..._diagnostics.catalogue import rejection_line
from ..._inputs.weights.read_weights import read_weights
from ..._linalg.operator import Operator
from ...exceptions import ApproximationWarning, SpregEndogWarning
from ..impacts_table import LONG_RUN, PARTS, impacts_of
from ..tables.export import Table, by_row, shared_notes
from ..tables.layout import Row, one_line
from .compared_fits import is_ours, read_fit
from .fit_record import ComparedFit, Likelihood, Term
from .spellings import common_spellings

# These are the printed titles of the rows of `statistics` that need a likelihood.
OF_LIKELIHOOD = {
    "logll": "Log-likelihood",
    "aic": "AIC",
    "akaike_weight": "Akaike weight",
}
_F = "first-stage F"


def labelled(models: Sequence[Any], names: Sequence[str] | None) -> dict[str, Any]:
    """Return the models keyed by their headings, from the arguments of `compare`."""
    if isinstance(names, str):
        names = [names]
    if len(models) == 1 and isinstance(models[0], Mapping):
        names = list(models[0]) if names is None else names
        models = list(models[0].values())
    elif len(models) == 1 and isinstance(models[0], list | tuple):
        models = models[0]
    if names is None:
        names = [type(model).__name__ for model in models]
    if not models or len(names) != len(models):
        raise ValueError(f"Got {len(models)} models and {len(names)} names.")
    return dict(zip(unique_names(names), models, strict=True))


def _same_variables(a: Array, b: Array) -> bool:
    """Tell whether two arrays hold the same rows, in any order."""
    if a.shape != b.shape:
        return False
    a = a[np.lexsort(a.T)]
    b = b[np.lexsort(b.T)]
    return np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(axis=0))


def _obstacle(likelihoods: list[Likelihood]) -> str:
    """Say why these AICs cannot be compared, or return an empty string."""
    if len(likelihoods) < 2:
        return "Akaike weights need at least two likelihoods."
    first, *others = likelihoods
    if not all(_same_variables(first.variables, each.variables) for each in others):
        return (
            "No Akaike weights: these are likelihoods of different variables (two "
            "outcomes, y alone against y and z, z against a transformation of it, "
            "or different rows, observation weights or fixed effects), so their AICs "
            "cannot be compared."
        )
    if any(each.estimates_effects != first.estimates_effects for each in others):
        return (
            "No Akaike weights: spreg estimates the fixed effects, and this package "
            "removes them first, so these AICs cannot be compared."
        )
    return ""


def _all_alike(sums: list[tuple[float, ...]]) -> bool:
    """Tell whether all the tuples are equal, up to rounding."""
    return all(
        len(each) == len(sums[0]) and np.allclose(each, sums[0], rtol=1e-9, atol=0)
        for each in sums
    )


def _weight_warnings(likelihoods: list[Likelihood]) -> list[Note]:
    """Return what may mislead in the Akaike weights of comparable likelihoods."""
    if len(likelihoods) < 2:
        text = "Akaike weights need at least two fits that have no such fault."
        return [(SpregEndogWarning, text)]
    notes: list[Note] = []
    if not _all_alike([each.excluded for each in likelihoods]):
        text = (
            "The models differ in their instruments q, and each likelihood holds the "
            "equation of z. So the Akaike weights reward a better first stage, and do "
            "not say which equation of y is better."
        )
        notes.append((SpregEndogWarning, text))
    noise = 2 * np.linalg.norm([each.noise for each in likelihoods])
    best, second = sorted(each.aic for each in likelihoods)[:2]
    # Ten points behind, a model has under 1% of the weight.
    if noise >= 0.1 and second - best <= 10 + 4 * noise:
        text = (
            f"Approximate log-determinants put noise of up to {noise:.1f} in a "
            "difference of AICs, so the weights are rough. logdet='exact' removes it."
        )
        notes.append((ApproximationWarning, text))
    return notes


def _effect_rows(fits: Mapping[str, ComparedFit]) -> list[Row]:
    """Return a row of "yes" and "no" for each kind of effects in any model.

    spreg has no names for a panel's units and periods. Its effects take the names that
    the other models use, if they all agree and have the same number of units.
    """
    sizes = {fit.units for fit in fits.values() if not np.isnan(fit.units)}
    names = {}
    for kind in ("unit", "period"):
        given = {fit.panel_names[kind] for fit in fits.values() if fit.panel_names}
        names[kind] = given.pop() if len(given) == len(sizes) == 1 else kind
    effects = {
        heading: [v if fit.panel_names else names.get(v, v) for v in fit.effects]
        for heading, fit in fits.items()
    }
    rows = []
    for kind in dict.fromkeys(kind for kinds in effects.values() for kind in kinds):
        marks = {name: "yes" if kind in v else "no" for name, v in effects.items()}
        title, variable = "Fixed effects, ", kind
        if kind == "random unit":
            title, variable = "Random effects, ", names["unit"]
        rows.append(Row(f"{kind} effects", marks, title, variable, groups=("effects",)))
    return rows


def _first_stage_rows(fits: Mapping[str, ComparedFit]) -> list[Row]:
    """Return a row of first-stage F statistics for each instrumented variable."""
    strengths = {name: fit.first_stage_f for name, fit in fits.items()}
    rows = []
    for z in dict.fromkeys(z for by_z in strengths.values() for z in by_z):
        values = {name: by_z[z] for name, by_z in strengths.items() if z in by_z}
        title, variable = "First-stage F, ", z
        if any(fit.terms.get(z) is Term.SPILLOVER for fit in fits.values()):
            # W_y is usually labelled as rho, which has no first stage, so it is not.
            title, variable = title + z, ""
        rows.append(Row(f"{_F}: {z}", values, title, variable, groups=(_F,), digits=1))
    return rows


def _description(fits: Mapping[str, ComparedFit]) -> list[Row]:
    """Return the rows that describe each model and its fit, unless all are blank."""

    def each(attribute: str) -> dict[str, Any]:
        return {name: getattr(fit, attribute) for name, fit in fits.items()}

    rows = []
    if len(set(each("name_y").values())) > 1:
        rows.append(Row("dependent variable", each("name_y"), "Dependent variable"))
    rows += _effect_rows(fits)
    if any(each("factors").values()):
        rows.append(Row("common factors", each("factors"), "Common factors", digits=0))
    words = {name: fit.standard_errors.word for name, fit in fits.items()}
    rows += [
        Row("estimator", each("estimator"), "Estimator"),
        Row("weights", each("weights"), "Weights"),
        Row("standard errors", words, "Standard errors"),
        Row("units", each("units"), "Units", digits=0),
        Row("periods", each("periods"), "Periods", digits=0),
        Row("n", each("n"), "Observations", digits=0),
        Row("pseudo R2", each("pseudo_r2"), "Pseudo R-squared", digits=3),
        Row("within R2", each("within_r2"), "Within R-squared", digits=3),
        *_first_stage_rows(fits),
    ]
    return [
        row for row in rows if any(v != "" and pd.notna(v) for v in row.values.values())
    ]


class Comparison(Table):
    """A comparison is the :class:`Table` that :func:`compare` returns.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, compare, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> compare(GM_Endog_W(s.y, s.x, s.z, s.w)).to_frame().columns.tolist()
    [('GM_Endog_W', 'estimate'), ('GM_Endog_W', 'std_err'), ('GM_Endog_W', 'p')]
    """

    def __init__(
        self, models: Mapping[str, Any], *, impacts: bool = False, w: Any = None
    ) -> None:
        self._fits = {
            name: read_fit(model, self._level) for name, model in models.items()
        }
        self._ours = {name: v._fitted for name, v in models.items() if is_ours(v)}
        self._impacts = {}
        if impacts:
            ws = [fitted.data.w.unscaled for fitted in self._ours.values()]
            if w is not None:
                ws.insert(0, Operator(read_weights(w)[0]))
            for name, fit in self._fits.items():
                self._impacts[name] = impacts_of(models[name], fit, ws)
        # Each spelling of a term that was replaced maps to the name of the term's row.
        self._spellings: dict[str, str] = {}
        self._unify_spellings()
        super().__init__({name: v.coefficients for name, v in self._fits.items()}, [])
        self._faults = {name: v.fault for name, v in self._fits.items() if v.fault}
        self._likelihoods = {
            name: fit.likelihood for name, fit in self._fits.items() if fit.likelihood
        }
        self._obstacle = _obstacle(list(self._likelihoods.values()))
        # Only a fit that has no fault gets an Akaike weight.
        self._sound = {
            name: v for name, v in self._likelihoods.items() if name not in self._faults
        }

    def _unify_spellings(self) -> None:
        """Rename the coefficients and impacts, so that each term has one row."""
        names = {heading: fit.terms for heading, fit in self._fits.items()}
        for heading, changes in common_spellings(names, self._fits).items():
            self._fits[heading] = self._fits[heading].renamed(changes)
            if heading in self._impacts:
                self._impacts[heading].rename(changes)
            self._spellings |= changes
        # An impact may be named by a variable, such as g[T.1], and not by its term.
        variables = {heading: v.variables for heading, v in self._impacts.items()}
        for heading, changes in common_spellings(variables, self._fits).items():
            self._impacts[heading].rename(changes)
            self._spellings = changes | self._spellings

    def _row_name(self, name: str) -> str:
        """Accept any model's spelling of a term, alone or as in "total: b:a"."""
        part, colon, term = name.partition(": ")
        if colon and part in (*PARTS, "impacts", _F):
            known = {v for each in self._impacts.values() for v in each.variables}
            if part == _F or term not in known:
                return f"{part}: {self._spellings.get(term, term)}"
        if any(name in fit.terms for fit in self._fits.values()):
            return name
        return self._spellings.get(name, name)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimate, standard error and p-value under each model's name.

        The coefficients are in the models' own order. Any impacts follow, in rows such
        as ``"total: x"`` and ``"long-run total: x"``. ``attrs["faults"]`` says which
        fits are unstable, not converged or not identified.
        """
        frame = super().to_frame()
        rows = self._impact_rows()
        if not rows:
            return frame
        numbers = [
            [getattr(row.values.get(heading), k, np.nan) for heading, k in frame]
            for row in rows
        ]
        index = pd.Index([row.name for row in rows], name=frame.index.name)
        whole = pd.concat([frame, pd.DataFrame(numbers, index, frame.columns)])
        whole.attrs = frame.attrs
        return whole

    def akaike_weights(self) -> pd.Series:
        """Return the Akaike weight of each model that has a likelihood.

        A weight is proportional to exp(-AIC / 2), and the weights add up to one. A fit
        that is unstable, not converged or not identified gets NaN and a warning.

        Raises
        ------
        ValueError
            Unless there are two or more likelihoods, all of the same variables.
        """
        if self._obstacle:
            raise ValueError(" ".join([self._obstacle, *self._without_likelihood(str)]))
        warn(self._cautions(str))
        return self._weights()

    def _weights(self) -> pd.Series:
        """Return exp(-AIC / 2) as shares of the sound fits, if two or more are."""
        weights = pd.Series(np.nan, list(self._likelihoods), name="akaike_weight")
        if len(self._sound) > 1:
            aic = np.array([each.aic for each in self._sound.values()])
            weights.loc[list(self._sound)] = special.softmax(-aic / 2)
        return weights

    def _cautions(self, label: Callable[[str], str]) -> list[Note]:
        """Return the warnings about the Akaike weights of comparable likelihoods."""
        faults = [
            (name, f"No Akaike weight for {{models}}: the fit is {fault}.")
            for name, fault in self._faults.items()
            if name in self._likelihoods
        ]
        notes = [(SpregEndogWarning, text) for text in shared_notes(faults, label)]
        return [*notes, *_weight_warnings(list(self._sound.values()))]

    def statistics(self) -> pd.DataFrame:
        """Return each model's n, log-likelihood, AIC and, if valid, Akaike weight."""
        rows = {
            "n": {name: fit.n for name, fit in self._fits.items()},
            "logll": {name: each.logll for name, each in self._likelihoods.items()},
            "aic": {name: each.aic for name, each in self._likelihoods.items()},
        }
        if not self._obstacle:
            rows["akaike_weight"] = self._weights().to_dict()
        table = pd.DataFrame(rows, list(self._fits), dtype=float)
        table = table.T.dropna(how="all")
        table.attrs["faults"] = dict(self._faults)
        return table

    def _impact_rows(self) -> list[Row]:
        """Return the rows of impacts, by horizon and kind and then by variable."""
        is_dynamic = any(Term.TIME_LAG in v.terms.values() for v in self._fits.values())
        rows = []
        for part in PARTS:
            title = f"{part} impacts"
            if is_dynamic and not part.startswith(LONG_RUN):
                title = f"short-run {title}"
            frames = {
                name: impacts.frames[part]
                for name, impacts in self._impacts.items()
                if part in impacts.frames
            }
            rows += [
                Row(
                    f"{part}: {variable}",
                    values,
                    variable=variable,
                    part=part,
                    part_title=title.capitalize(),
                    groups=("impacts", f"impacts: {variable}"),
                )
                for variable, values in by_row(frames).items()
            ]
        return rows

    def _rows(self) -> list[Row]:
        """Return the coefficients by kind, the impacts, and then the statistics."""

        def term(row: Row) -> Term:
            """Return a coefficient's kind, or the later one if the models disagree."""
            fits = self._fits.values()
            return max(v.terms.get(row.name, Term.REGRESSOR) for v in fits)

        statistics = self.statistics()
        of_likelihood = [
            Row(name, statistics.loc[name].to_dict(), title, digits=3)
            for name, title in OF_LIKELIHOOD.items()
            if name in statistics.index
        ]
        return [
            *sorted(super()._rows(), key=term),
            *self._impact_rows(),
            *_description(self._fits),
            *of_likelihood,
        ]

    def _without_likelihood(self, label: Callable[[str], str]) -> list[str]:
        """Return a note for each reason why some models show no log-likelihood."""
        reasons = [
            (name, f"No log-likelihood or Akaike weight for {{models}}: {reason}.")
            for name, fit in self._fits.items()
            if (reason := fit.no_likelihood)
        ]
        return shared_notes(reasons, label)

    def _footnotes(self, label: Callable[[str], str], rows: list[Row]) -> list[str]:
        """Return the notes that these rows need."""
        kinds = {name: fit.standard_errors.phrase for name, fit in self._fits.items()}
        whose = " of {models}" if len(set(kinds.values())) > 1 else ""
        texts = [(name, f"Standard errors{whose}: {v}.") for name, v in kinds.items()]
        texts += [(name, v) for name, fit in self._fits.items() for v in fit.remarks]
        notes = shared_notes(texts, label)
        notes += self._dummy_notes(rows)
        parts = {row.part for row in rows}
        if parts & set(PARTS):
            notes.append(
                "Impacts are averages over the units with W and the spatial "
                "coefficients held fixed, and their standard errors are by the delta "
                "method."
            )
        # If no model has impacts there are no such rows, and the notes say why.
        if parts & set(PARTS) or not self._impact_rows():
            notes += self._impact_notes(label, parts)
        if any(row.title in OF_LIKELIHOOD.values() for row in rows):
            notes += self._likelihood_notes(label)
        return notes

    def _dummy_notes(self, rows: list[Row]) -> list[str]:
        """Return a note for each variable in these rows whose dummies differ by model.

        For example, a time lag takes away the first year, so the second is the base.
        """
        # For each variable, these are the sets of models that have one of its dummies.
        holders: dict[str, set[frozenset[str]]] = {}
        for name, values in by_row(self._tables).items():
            if "[T." in name:
                holders.setdefault(name.split("[T.")[0], set()).add(frozenset(values))
        return [
            f"The models have different dummies of {name}. If their base categories "
            "differ, those rows cannot be compared across the columns."
            for name in dict.fromkeys(row.variable.split("[T.")[0] for row in rows)
            if len(holders.get(name, ())) > 1
        ]

    def _impact_notes(self, label: Callable[[str], str], parts: set[str]) -> list[str]:
        """Return the notes on impacts, given the parts of the table that are shown."""
        by_model = []
        has_long_run = any(part.startswith(LONG_RUN) for part in parts)
        for name, impacts in self._impacts.items():
            texts = list(impacts.notes)
            if impacts.followed:
                variables = ", ".join(map(label, impacts.followed))
                text = f"In {{models}}, impacts add up all the terms of {variables}"
                if impacts.through_psi:
                    text += ", and any path through psi"
                texts.append(f"{text}.")
            is_static = Term.TIME_LAG not in self._fits[name].terms.values()
            if has_long_run and is_static and impacts.frames:
                texts.append("No long-run impacts for {models}: there is no time lag.")
            by_model += [(name, text) for text in texts]
        return shared_notes(by_model, label)

    def _likelihood_notes(self, label: Callable[[str], str]) -> list[str]:
        """Return the notes on the log-likelihoods and the Akaike weights."""
        notes = self._without_likelihood(label)
        corrected = [label(k) for k, v in self._likelihoods.items() if v.is_corrected]
        if corrected:
            notes.append(
                f"The log-likelihood of {', '.join(corrected)} is the full Gaussian "
                "one, so it differs from the value that spreg prints."
            )
        likelihoods = list(self._likelihoods.values())
        if self._obstacle:
            return [*notes, self._obstacle] if len(likelihoods) > 1 else notes
        notes += [text for _, text in self._cautions(label)]
        same_q = _all_alike([each.excluded for each in likelihoods])
        if same_q and not _all_alike([each.included for each in likelihoods]):
            notes.append(
                "The equation of z differs between the models too, and its fit counts "
                "in the Akaike weights."
            )
        return notes

    def _rejections(self) -> list[str]:
        """Return a line for each way in which the residuals reject some of the fits."""
        lines = [
            (name, fitted.once(rejection_line)) for name, fitted in self._ours.items()
        ]
        return shared_notes([(k, f"{{models}}: {v}") for k, v in lines if v], one_line)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._rejections()])

    def _repr_html_(self) -> str:
        lines = [f"<p>{html.escape(line)}</p>\n" for line in self._rejections()]
        return "".join([self.to_html(), *lines])


def compare(
    *models: Any,
    names: Sequence[str] | None = None,
    impacts: bool = False,
    w: Any = None,
) -> Comparison:
    """Set fitted models side by side.

    Regressors stand above the control and spatial terms. The foot has each model's
    effects, estimator, weights (its ``name_w``), kind of standard errors, sample, fit
    and first-stage F. Notes name any clusters, observation weights and dropped rows. A
    fit that is unstable, not converged or not identified is marked in its heading, and
    gets no Akaike weight. The printed table also says if a fit's residuals reject it.
    See :class:`Table` for the exports, and for selecting rows.

    Parameters
    ----------
    *models : fitted models, or one list or dict of them
        They may be from this package or from spreg. Rows are matched by name, so give
        spreg the same ``name_y`` and ``name_x``. Spellings of one term, such as
        ``a:b`` and ``b:a``, share the row of the first.
    names : sequence of str, optional
        The columns' headings. By default they are the dict's keys or the class names.
    impacts : bool
        Add the average direct, indirect and total impacts; with time lags, in the
        short run and the long. A variable in several terms of a formula has one row,
        from ``marginal_impacts``. A note names any model that has none to give.
    w : libpysal W or Graph, or scipy sparse matrix, optional
        The spatial weights of spreg's fits, which do not keep them. The impacts of a
        fit with a lag of y or of x need them, unless one of this package's fits in the
        table has the same weights. Weights are used for a fit only if they reproduce
        its fitted values.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, compare, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> fits = {d: ML_Endog_W(s.y, s.x, s.z, s.w, control_degree=d) for d in (1, 2)}
    >>> float(compare(fits).akaike_weights().sum().round(6))
    1.0
    >>> compare(fits, impacts=True).to_frame().index[-3:].tolist()
    ['direct: x', 'indirect: x', 'total: x']
    """
    impacts = options.flag("impacts", impacts)
    return Comparison(labelled(models, names), impacts=impacts, w=w)
