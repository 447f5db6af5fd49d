"""Models side by side, this package's and spreg's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._base import options
from ..._base.coefficients import unique_names
from ..._base.notes import Note, warn
from ..._base.typing import Array
from ...exceptions import ApproximationWarning, SpregEndogWarning
from ..tables.export import COLUMNS, Table, by_row
from ..tables.layout import Row
from .compared_fits import Entry, Likelihood, Term, coefficients_of, entry_of
from .compared_impacts import LONG_RUN, PARTS, impacts_of

# A journal's titles for the rows of `statistics` that come from a likelihood.
OF_LIKELIHOOD = {
    "logll": "Log-likelihood",
    "aic": "AIC",
    "akaike_weight": "Akaike weight",
}
_F = "first-stage F"


def labelled(models: Sequence[Any], names: Sequence[str] | None) -> dict[str, Any]:
    """The models by heading, from the arguments of `compare`."""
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
    """Whether two tables hold the same rows, in any order."""
    if a.shape != b.shape:
        return False
    a = a[np.lexsort(a.T)]
    b = b[np.lexsort(b.T)]
    return np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(axis=0))


def _obstacle(likelihoods: list[Likelihood]) -> str:
    """Why these AICs cannot be compared; empty if they can."""
    if len(likelihoods) < 2:
        return "Akaike weights need at least two likelihoods."
    first, *others = likelihoods
    if not all(_same_variables(first.variables, each.variables) for each in others):
        return (
            "No Akaike weights: these are likelihoods of different variables (two "
            "outcomes, y alone against y and z, z against a transformation of it, "
            "or different fixed effects), so their AICs cannot be compared."
        )
    if any(each.convention != first.convention for each in others):
        return (
            "No Akaike weights: each of spreg's families of panel models scales its "
            "likelihood in its own way, so these AICs cannot be compared."
        )
    return ""


def _all_alike(sums: list[tuple[float, ...]]) -> bool:
    return all(
        len(each) == len(sums[0]) and np.allclose(each, sums[0], rtol=1e-9, atol=0)
        for each in sums
    )


def _cautions(likelihoods: list[Likelihood]) -> list[Note]:
    """What may mislead in the Akaike weights of likelihoods that can be compared."""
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


def _grouped(texts: Mapping[str, str], label: Callable[[str], str]) -> dict[str, str]:
    """For each text, the headings of the models that have it."""
    return {
        text: ", ".join(label(name) for name in texts if texts[name] == text)
        for text in texts.values()
        if text
    }


def _effect_rows(entries: Mapping[str, Entry]) -> list[Row]:
    """spreg has no name for its units, so its effects join the row that has one."""
    unit_names = {entry.unit_name for entry in entries.values()} - {None}
    sizes = {entry.units for entry in entries.values() if not np.isnan(entry.units)}
    unit = str(unit_names.pop()) if len(unit_names) == len(sizes) == 1 else "unit"
    effects = {
        name: [
            unit if kind == "unit" and not entry.unit_name else kind
            for kind in entry.effects
        ]
        for name, entry in entries.items()
    }
    rows = []
    for kind in dict.fromkeys(kind for kinds in effects.values() for kind in kinds):
        marks = {name: "yes" if kind in v else "no" for name, v in effects.items()}
        title, variable = "Fixed effects, ", kind
        if kind == "random unit":
            title, variable = "Random effects, ", unit
        rows.append(Row(f"{kind} effects", marks, title, variable, groups=("effects",)))
    return rows


def _first_stage_rows(entries: Mapping[str, Entry]) -> list[Row]:
    """One for each variable that any model instruments."""
    strengths = {name: entry.first_stage_f for name, entry in entries.items()}
    rows = []
    for z in dict.fromkeys(z for by_z in strengths.values() for z in by_z):
        values = {name: by_z[z] for name, by_z in strengths.items() if z in by_z}
        title, variable = "First-stage F, ", z
        if any(entry.terms.get(z) is Term.SPILLOVER for entry in entries.values()):
            # Wy's label is as a rule its coefficient's, and rho has no first stage.
            title, variable = title + z, ""
        rows.append(Row(f"{_F}: {z}", values, title, variable, groups=(_F,), digits=1))
    return rows


def _description(entries: Mapping[str, Entry]) -> list[Row]:
    """The rows that say what each model is and how it fits, where any has a value."""

    def each(attribute: str) -> dict[str, Any]:
        return {name: getattr(entry, attribute) for name, entry in entries.items()}

    rows = []
    if len(set(each("name_y").values())) > 1:
        rows.append(Row("dependent variable", each("name_y"), "Dependent variable"))
    rows += _effect_rows(entries)
    if any(each("factors").values()):
        rows.append(Row("common factors", each("factors"), "Common factors", digits=0))
    rows += [
        Row("weights", each("weights"), "Weights"),
        Row("standard errors", each("standard_errors_word"), "Standard errors"),
        Row("units", each("units"), "Units", digits=0),
        Row("periods", each("periods"), "Periods", digits=0),
        Row("n", each("n"), "Observations", digits=0),
        Row("pseudo R2", each("pseudo_r2"), "Pseudo R-squared", digits=3),
        Row("within R2", each("within_r2"), "Within R-squared", digits=3),
        *_first_stage_rows(entries),
    ]
    return [
        row for row in rows if any(v != "" and pd.notna(v) for v in row.values.values())
    ]


class Comparison(Table):
    """The :class:`Table` that :func:`compare` returns.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, compare, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> compare(GM_Endog_W(s.y, s.x, s.z, s.w)).to_frame().columns.tolist()
    [('GM_Endog_W', 'estimate'), ('GM_Endog_W', 'std_err'), ('GM_Endog_W', 'p')]
    """

    def __init__(self, models: Mapping[str, Any], *, impacts: bool = False) -> None:
        super().__init__({k: coefficients_of(model) for k, model in models.items()}, [])
        self._entries = {name: entry_of(model) for name, model in models.items()}
        self._likelihoods = {
            name: entry.likelihood
            for name, entry in self._entries.items()
            if entry.likelihood is not None
        }
        likelihoods = list(self._likelihoods.values())
        self._obstacle = _obstacle(likelihoods)
        self._cautions = [] if self._obstacle else _cautions(likelihoods)
        self._impacts = {}
        if impacts:
            for name, entry in self._entries.items():
                regressors = [k for k, v in entry.terms.items() if v is Term.REGRESSOR]
                self._impacts[name] = impacts_of(models[name], regressors)

    def to_frame(self) -> pd.DataFrame:
        """Estimate, standard error and p-value under each model's name.

        The coefficients are in the models' own order. Any impacts follow, in rows such
        as ``"total: x"`` and ``"long-run total: x"``.
        """
        frame = super().to_frame()
        rows = self._impact_rows()
        if not rows:
            return frame
        blank = np.full(len(COLUMNS), np.nan)
        numbers = [
            np.ravel([r.values.get(k, blank) for k in self._tables]) for r in rows
        ]
        index = pd.Index([row.name for row in rows], name=frame.index.name)
        return pd.concat([frame, pd.DataFrame(numbers, index, frame.columns)])

    def akaike_weights(self) -> pd.Series:
        """Each likelihood's share of the evidence.

        Raises
        ------
        ValueError
            Unless there are two or more likelihoods, all of the same variables.
        """
        if self._obstacle:
            raise ValueError(" ".join([self._obstacle, *self._without_likelihood(str)]))
        warn(self._cautions)
        return self._weights()

    def _weights(self) -> pd.Series:
        """exp(-AIC / 2), as shares."""
        aic = np.array([each.aic for each in self._likelihoods.values()])
        weights = special.softmax(-aic / 2)
        return pd.Series(weights, list(self._likelihoods), name="akaike_weight")

    def statistics(self) -> pd.DataFrame:
        """n, log-likelihood, AIC and, where valid, Akaike weight, by model."""
        rows = {
            "n": {name: entry.n for name, entry in self._entries.items()},
            "logll": {name: each.logll for name, each in self._likelihoods.items()},
            "aic": {name: each.aic for name, each in self._likelihoods.items()},
        }
        if not self._obstacle:
            rows["akaike_weight"] = self._weights().to_dict()
        table = pd.DataFrame(rows, list(self._entries), dtype=float)
        return table.T.dropna(how="all")

    def _impact_rows(self) -> list[Row]:
        is_dynamic = any(
            Term.TIME_LAG in v.terms.values() for v in self._entries.values()
        )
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
        def term(row: Row) -> Term:
            """Where the models disagree on a name, it goes with the later kind."""
            entries = self._entries.values()
            return max(v.terms.get(row.name, Term.REGRESSOR) for v in entries)

        statistics = self.statistics()
        of_likelihood = [
            Row(name, statistics.loc[name].to_dict(), title, digits=3)
            for name, title in OF_LIKELIHOOD.items()
            if name in statistics.index
        ]
        return [
            *sorted(super()._rows(), key=term),
            *self._impact_rows(),
            *_description(self._entries),
            *of_likelihood,
        ]

    def _without_likelihood(self, label: Callable[[str], str]) -> list[str]:
        reasons = {name: entry.no_likelihood for name, entry in self._entries.items()}
        return [
            f"No log-likelihood or Akaike weight for {names}: {reason}."
            for reason, names in _grouped(reasons, label).items()
        ]

    def _standard_error_notes(self, label: Callable[[str], str]) -> list[str]:
        kinds = {name: entry.standard_errors for name, entry in self._entries.items()}
        by_kind = _grouped(kinds, label)
        if len(by_kind) == 1:
            return [f"Standard errors: {kind}." for kind in by_kind]
        return [f"Standard errors of {v}: {kind}." for kind, v in by_kind.items()]

    def _footnotes(self, label: Callable[[str], str], rows: list[Row]) -> list[str]:
        notes = self._standard_error_notes(label)
        unfinished = [label(k) for k, v in self._entries.items() if not v.converged]
        if unfinished:
            notes.append(f"Not converged: {', '.join(unfinished)}.")
        parts = {row.part for row in rows}
        # If no model has impacts there are no such rows, and the notes say why.
        if parts & set(PARTS) or not self._impact_rows():
            notes += self._impact_notes(label, parts)
        if any(row.title in OF_LIKELIHOOD.values() for row in rows):
            notes += self._likelihood_notes(label)
        return notes

    def _impact_notes(self, label: Callable[[str], str], parts: set[str]) -> list[str]:
        shared: dict[str, dict[str, None]] = {}
        has_long_run = any(part.startswith(LONG_RUN) for part in parts)
        for name, impacts in self._impacts.items():
            texts = list(impacts.notes)
            if impacts.followed:
                variables = ", ".join(map(label, impacts.followed))
                text = f"In {{models}}, impacts add up all the terms of {variables}"
                if impacts.through_psi:
                    text += ", and any path through psi"
                texts.append(f"{text}.")
            is_static = Term.TIME_LAG not in self._entries[name].terms.values()
            if has_long_run and is_static and impacts.frames:
                texts.append("No long-run impacts for {models}: there is no time lag.")
            for text in texts:
                shared.setdefault(text, {})[name] = None
        notes = [
            text.replace("{models}", ", ".join(map(label, names)))
            for text, names in shared.items()
        ]
        if parts & set(PARTS):
            notes.insert(
                0,
                "Impacts are averages over the units with W and the spatial "
                "coefficients held fixed, and their standard errors are by the delta "
                "method.",
            )
        return notes

    def _likelihood_notes(self, label: Callable[[str], str]) -> list[str]:
        notes = self._without_likelihood(label)
        notes += [text for _, text in self._cautions]
        likelihoods = list(self._likelihoods.values())
        if self._obstacle and len(likelihoods) > 1:
            notes.append(self._obstacle)
        same_q = _all_alike([each.excluded for each in likelihoods])
        same_x = _all_alike([each.included for each in likelihoods])
        if not self._obstacle and same_q and not same_x:
            notes.append(
                "The equation of z differs between the models too, and its fit counts "
                "in the Akaike weights."
            )
        return notes


def compare(
    *models: Any, names: Sequence[str] | None = None, impacts: bool = False
) -> Comparison:
    """Set fitted models side by side.

    Regressors stand above the control and spatial terms. The foot has each model's
    effects, weights (its ``name_w``), kind of standard errors, sample, fit and
    first-stage F. See :class:`Table` for the exports, and for picking rows.

    Parameters
    ----------
    *models : fitted models, or one list or dict of them
        From this package or from spreg. Rows are matched by name, so give
        spreg the same ``name_y`` and ``name_x``.
    names : sequence of str, optional
        Column headings; by default the dict's keys or the class names.
    impacts : bool
        Add the average direct, indirect and total impacts; with time lags, in the
        short run and the long. A variable in several terms of a formula has one row,
        from ``marginal_impacts``. A note names any model that has none to give.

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
    return Comparison(labelled(models, names), impacts=impacts)
