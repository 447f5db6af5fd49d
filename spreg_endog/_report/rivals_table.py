"""This module holds the table that rivals() returns, and writes its verdict."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame, standard_errors
from .._base.threads import no_warnings
from .._diagnostics.error_dependence import ERROR_MODEL
from .._diagnostics.record import LEVEL, Changes, listed, pvalues, written
from .._fit.fitted import Fitted
from .._hypotheses.comfac import comfac
from .comparison.compare import OF_LIKELIHOOD, Comparison
from .tables.layout import Row

AS_FITTED = "As fitted"
TOGETHER = "Together"
# Programs use the keys of the rivals, so those stay. This is how a sentence names each.
_PHRASES = {
    "Exogenous W": "an exogenous W",
    "Exogenous z": "an exogenous z",
    "Shared shocks": "spatial error dependence",
    "z's curve": "a nonlinear effect of z",
    "Neighbours' x": "the Durbin model",
    "Robust errors": "robust standard errors",
    "Clustered errors": "clustered standard errors",
    "Common factor": "an unobserved common factor",
    "z's past": "time lags of y and z",
    "y's past": "time lags of y",
    TOGETHER: "the recommended fit",
}
_WIDTH = 84
_OPTIONS_WIDTH = 18
_COLUMNS = ["estimate", "std_err", "lower", "upper"]


@dataclass(frozen=True)
class RivalFit:
    """This is the fit under one rival explanation, or the reason why there is none."""

    label: str
    changes: Changes
    model: Any
    # This is true if a test rejects the model without it, and None if none is run.
    called_for: bool | None = None
    failure: str = ""

    @property
    def fault(self) -> str:
        """Return why its numbers do not count, or "" if they do."""
        return "failed" if self.model is None else str(self.model._fitted.fault)

    @property
    def heading(self) -> str:
        """Return the key of this fit: its label, followed by any fault."""
        return f"{self.label} ({self.fault})" if self.fault else self.label

    @property
    def phrase(self) -> str:
        """Return its name as it stands within a sentence."""
        return _PHRASES.get(self.label, f"the {self.label[0].lower()}{self.label[1:]}")

    @property
    def title(self) -> str:
        """Return the heading as it is printed, in the terms of the textbooks."""
        name = re.sub("^(an?|the) ", "", self.phrase)
        return name[0].upper() + name[1:] + self.heading.removeprefix(self.label)


def _spillovers(fitted: Fitted, level: float) -> pd.DataFrame:
    """Return each rho, or else the mean of psi, with its interval."""
    fit, z = fitted.estimate, fitted.data.z.values
    vm = fit.vm_of(fit.blocks.psi)
    df = None if fit.df is None else fit.df[fit.blocks.psi].min()
    values = fit.theta
    names = fitted.names[fit.blocks.rho] if len(values) > 1 else ["rho"]
    if fit.psi_varies:
        slopes = fit.psi_jacobian(z).mean(axis=0, keepdims=True)
        values = np.array([np.mean(fit.psi(z))])
        vm = slopes @ vm @ slopes.T
        names = ["mean psi"]
    index = pd.Index(names, name="coefficient")
    errors = standard_errors(vm.diagonal())
    return coefficient_frame(values, errors, index, level, df)[_COLUMNS]


def _sign(row: pd.Series) -> int:
    """Return the sign of the whole interval, or zero if that includes zero."""
    return int(row["lower"] > 0) - int(row["upper"] < 0)


def _survival(name: str, rows: pd.DataFrame, refits: Sequence[RivalFit]) -> str:
    """Say under which rivals the interval of one coefficient excludes zero.

    `rows` holds that coefficient by heading. The first refit is the model itself.
    """
    first, fault = rows.iloc[0], refits[0].fault
    # A model that has a fault gives no sign for its rivals to confirm.
    sign = 0 if fault else _sign(first)
    opening = f"As fitted, {name} is {first['estimate']:.2f}"
    if fault:
        opening = (
            f"The model itself is flagged as {fault}, so its {name} does not count"
        )
    elif not sign:
        opening += ", and its interval includes zero"
    verbs = {1: "It is positive under", -1: "It is negative under"}
    if sign:
        verbs = {sign: "It survives", -sign: "It changes sign under"}
    verbs[0] = "It cannot be told from zero under"
    outcomes: dict[int, list[str]] = {key: [] for key in verbs}
    for refit in refits[1:]:
        if not refit.fault:
            row = rows.loc[refit.heading]
            outcomes[_sign(row)].append(f"{refit.phrase} ({row['estimate']:.2f})")
    if sign and not (outcomes[0] or outcomes[-sign]):
        verbs[sign] += " every rival fitted:"
    found = [f"{verbs[key]} {listed(v)}." for key, v in outcomes.items() if v]
    return " ".join([f"{opening}.", *found])


def _error_model(refits: Sequence[RivalFit]) -> list[str]:
    """Say whether the Durbin model rejects the spatial error model, if it nests it."""
    sound = {each.label: each.model._fitted for each in refits if not each.fault}
    durbin = sound.get("Neighbours' x", sound.get(AS_FITTED))
    if ERROR_MODEL not in sound or durbin is None or durbin.data.slx_lags != 1:
        return []
    error = sound[ERROR_MODEL].data
    if error.m is not error.w or durbin.has_lambda or error.df() != durbin.data.df():
        return []
    with no_warnings():
        found = [p for p in pvalues(durbin, comfac) if np.isfinite(p)]
    return [
        "The test of the common factor restriction "
        f"{'rejects' if p < LEVEL else 'does not reject'} the spatial error model, "
        f"which has no rho ({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'})."
        for p in found
    ]


class _ByHeading(dict[str, Any]):
    """This dictionary also finds a fit by its printed title, and without its fault."""

    def __init__(self, refits: Sequence[RivalFit]) -> None:
        self._refits = [each for each in refits if each.model is not None]
        super().__init__({each.heading: each.model for each in self._refits})

    def __missing__(self, name: str) -> Any:
        for each in self._refits:
            if name in (each.label, each.title, each.title.split(" (")[0]):
                return each.model
        raise KeyError(name)


class Rivals(Comparison):
    """This is the :class:`Comparison` that a model's ``rivals()`` returns.

    It prints the spillover under each explanation. `to_frame` and the exports have
    every coefficient, with a column for each.

    Attributes
    ----------
    verdict : str
        It says under which explanations the spillover's interval excludes zero. A fit
        that is unstable, did not converge or is not identified does not count.
    models : dict
        The fits by key, without those that failed. The key of a fit that does not count
        ends with the reason, as in "Exogenous W (unstable)". A fit is also found
        without that reason, and by its printed heading, such as "Durbin model".
    failures : dict
        For each refit that failed, the reason.
    level : float
        The confidence level of the intervals.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> table = ML_Endog_W(s.y, s.x, s.z, s.w).rivals(progress=False)
    >>> table.spillovers()["estimate"].round(1).loc["Exogenous W"].tolist()
    [0.5]
    """

    def __init__(
        self, refits: Sequence[RivalFit], level: float, untried: Sequence[str]
    ) -> None:
        # The error models have no rho, so they are columns of the table and no more.
        self._refits = [r for r in refits if r.changes.get("lag_y", True)]
        self._untried = list(untried)
        self.level = self._level = level
        self.models = _ByHeading(refits)
        self.failures = {r.heading: r.failure for r in refits if r.model is None}
        super().__init__(self.models)
        self._titles = {r.heading: r.title for r in refits}
        blank = self._tables[refits[0].heading] * np.nan
        self._tables = {r.heading: self._tables.get(r.heading, blank) for r in refits}
        by_coefficient = self.spillovers().groupby("coefficient", sort=False)
        sentences = [
            _survival(str(name), rows.droplevel("coefficient"), self._refits)
            for name, rows in by_coefficient
        ]
        sentences += _error_model(refits)
        unsound = [refit.phrase for refit in refits[1:] if refit.fault]
        if unsound:
            sentences.append(f"There is no sound fit under {listed(unsound, 'or')}.")
        if TOGETHER in self.models and self.models[TOGETHER].warnings:
            sentences.append("The recommended fit has warnings, so read its summary.")
        self.verdict = " ".join(sentences)

    def spillovers(self) -> pd.DataFrame:
        """Return rho under each explanation; under heterogeneity, the mean of psi.

        The error models have no rho, and so no row.

        Returns
        -------
        DataFrame
            By explanation and coefficient: ``estimate, std_err, lower, upper``;
            ``called_for``, whether a test at 5% rejects the model without that
            explanation; and ``options``, what ``refit`` was given.
        """
        blank = _spillovers(self._refits[0].model._fitted, self.level) * np.nan
        frames = {}
        for refit in self._refits:
            frame = blank
            if refit.model is not None:
                frame = _spillovers(refit.model._fitted, self.level)
            called_for = pd.array([refit.called_for] * len(frame), "boolean")
            frames[refit.heading] = frame.assign(
                called_for=called_for, options=written(refit.changes)
            )
        return pd.concat(frames, names=["explanation"])

    def _rows(self) -> list[Row]:
        """Return the rows without the likelihoods, which cannot rank these models."""
        titles = OF_LIKELIHOOD.values()
        return [row for row in super()._rows() if row.title not in titles]

    def _remarks(self, label: Callable[[str], str]) -> list[str]:
        notes = [f"{label(heading)}: {why}" for heading, why in self.failures.items()]
        if self._untried:
            notes.append(f"Not tried: {'; '.join(self._untried)}.")
        return [*notes, self.verdict]

    def _footnotes(self, label: Callable[[str], str], rows: list[Row]) -> list[str]:
        return [*super()._footnotes(label, rows), *self._remarks(label)]

    def _new_warnings(self) -> list[str]:
        """Name the kinds of warning that a refit has and the model itself has not."""

        def kinds(model: Any) -> dict[str, None]:
            return dict.fromkeys(text.split(":")[0] for text in model.warnings)

        known = kinds(self._refits[0].model)
        new = {
            heading: [kind for kind in kinds(model) if kind not in known]
            for heading, model in self.models.items()
        }
        found = [f"{self._titles[k]} ({', '.join(v)})" for k, v in new.items() if v]
        return [f"See the warnings in .models of: {'; '.join(found)}."] if found else []

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the spillovers as a table of text, and the notes under it."""
        frame = self.spillovers().rename(index=self._titles, level="explanation")
        names = frame.index.unique("coefficient")
        if len(names) == 1:
            frame = frame.droplevel("coefficient")
        number = "{:.3f}".format
        ends = frame["lower"].map(number) + " to " + frame["upper"].map(number)
        columns = {
            names[0] if len(names) == 1 else "Estimate": frame["estimate"].map(number),
            f"{100 * self.level:g}% interval": ends,
        }
        shown = pd.DataFrame(columns).where(frame["estimate"].notna(), "", axis=0)
        words = {True: "yes", False: "no"}
        shown["Called for"] = [words.get(v, "") for v in frame["called_for"].tolist()]
        is_long = frame["options"].str.len() > _OPTIONS_WIDTH
        shown["Options"] = frame["options"].mask(is_long, "see the note")
        notes = [
            f"{refit.title}: {written(refit.changes)}."
            for refit in self._refits
            if len(written(refit.changes)) > _OPTIONS_WIDTH
        ]
        shown.index.names = [None] * shown.index.nlevels
        notes += self._new_warnings()
        return shown, notes + self._remarks(self._titles.__getitem__)

    def __repr__(self) -> str:
        shown, notes = self._brief()
        wrapped = [textwrap.fill(note, _WIDTH) for note in notes]
        return "\n".join([shown.to_string(), "", *wrapped])

    def _repr_html_(self) -> str:
        shown, notes = self._brief()
        return shown.to_html() + "".join(f"<p>{html.escape(v)}</p>" for v in notes)
