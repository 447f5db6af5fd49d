"""Models side by side, this package's and spreg's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.notes import Note, warn
from .._base.typing import Array
from .._tables.coefficients import unique_names
from .._tables.export import Table
from ..exceptions import ApproximationWarning, SpregEndogWarning
from .entries import Likelihood, coefficients_of, entry_of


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
            "No Akaike weights: these are likelihoods of different variables (y "
            "alone against y and z, z against a transformation of it, or "
            "different fixed effects), so their AICs cannot be compared."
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


class Comparison(Table):
    """The :class:`Table` that :func:`compare` returns.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, compare, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> compare(GM_Endog_W(s.y, s.x, s.z, s.w)).to_frame().columns.tolist()
    [('GM_Endog_W', 'estimate'), ('GM_Endog_W', 'std_err'), ('GM_Endog_W', 'p')]
    """

    def __init__(self, models: Mapping[str, Any]) -> None:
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

    def _foot(self) -> dict[str, list[str]]:
        effects = [entry.effects for entry in self._entries.values()]
        rows = {
            f"{name} effects": ["yes" if name in each else "no" for each in effects]
            for of_model in effects
            for name in of_model
        }
        factors = [entry.factors for entry in self._entries.values()]
        if any(factors):
            rows["common factors"] = list(map(str, factors))
        for name, values in self.statistics().iterrows():
            digits = 0 if name == "n" else 3
            rows[name] = ["" if np.isnan(v) else f"{v:.{digits}f}" for v in values]
        return rows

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

    def _footnotes(self, label: Callable[[str], str]) -> list[str]:
        return [*super()._footnotes(label), *self._model_notes(label)]

    def _model_notes(self, label: Callable[[str], str]) -> list[str]:
        notes = self._standard_error_notes(label)
        notes += self._without_likelihood(label)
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


def compare(*models: Any, names: Sequence[str] | None = None) -> Comparison:
    """Set fitted models side by side.

    The table names each model's fixed effects and its kind of standard errors.

    Parameters
    ----------
    *models : fitted models, or one list or dict of them
        From this package or from spreg. Rows are matched by name, so give
        spreg the same ``name_y`` and ``name_x``.
    names : sequence of str, optional
        Column headings; by default the dict's keys or the class names.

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
    """
    return Comparison(labelled(models, names))
