"""Models side by side, this package's and spreg's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.notes import warn
from .._tables.coefficients import coefficient_frame, unique_names
from .._tables.export import Table
from ..exceptions import ApproximationWarning


def coefficients_of(model: Any, level: float = 0.95) -> pd.DataFrame:
    """The coefficient table of one of our models or of spreg's."""
    if hasattr(model, "betas") and hasattr(model, "to_frame"):
        return model.to_frame(level)
    if not (hasattr(model, "betas") and hasattr(model, "output")):
        raise TypeError(
            f"Expected a fitted spreg or spreg_endog model, not {type(model).__name__}."
        )
    betas = np.asarray(model.betas, float).ravel()
    # Some spreg models give lambda no error.
    errors, known = np.full(len(betas), np.nan), np.ravel(model.std_err)
    errors[: len(known)] = known
    names = unique_names(model.output.sort_index()["var_names"])
    return coefficient_frame(betas, errors, pd.Index(names, name="variable"), level)


def labelled(models: Sequence[Any], names: Sequence[str] | None) -> dict[str, Any]:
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


def _explained(model: Any) -> np.ndarray:
    """The variables whose density the model's likelihood is."""
    z = getattr(model, "_joint_with", np.empty((model.n, 0)))
    # With absorbed effects, it is the density of what they leave.
    within = model._data.within if hasattr(model, "_data") else np.asarray
    return within(np.column_stack([model.y, z[:, np.argsort(z.sum(axis=0))]]))


def _same_variables(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    return np.allclose(a[np.lexsort(a.T)], b[np.lexsort(b.T)], rtol=1e-9, atol=0)


def _doubt(models: Mapping[str, Any], aic: pd.Series) -> str:
    """Whether approximate log-determinants could change the Akaike weights."""
    fits = [model._fit.ml for model in models.values() if hasattr(model, "_fit")]
    noise = 2 * np.linalg.norm([ml.accuracy.noise for ml in fits if ml is not None])
    best, second = np.sort(aic.dropna())[:2]
    # Ten points behind, a model has under 1% of the weight.
    if noise < 0.1 or second - best > 10 + 4 * noise:
        return ""
    return (
        f"Approximate log-determinants put noise of up to {noise:.1f} in a difference "
        "of AICs, so the weights are rough. logdet='exact' removes it."
    )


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
        tables = {name: coefficients_of(model) for name, model in models.items()}
        rows, explained = {}, []
        for name, model in models.items():
            logll = aic = np.nan
            if getattr(model, "logll", None) is not None:
                logll = float(np.ravel(model.logll)[0])
                # spreg's own count leaves out lambda.
                aic = 2 * getattr(model, "n_params", len(model.betas)) - 2 * logll
                explained.append(_explained(model))
            rows[name] = {"n": model.n, "logll": logll, "aic": aic}
        self._statistics = pd.DataFrame(rows)
        self._obstacle = ""
        if len(explained) < 2:
            self._obstacle = "Akaike weights need at least two likelihoods."
        elif not all(_same_variables(explained[0], other) for other in explained[1:]):
            self._obstacle = (
                "No Akaike weights: these are likelihoods of different variables (y "
                "alone against y and z, z against a transformation of it, or "
                "different fixed effects), so their AICs cannot be compared."
            )
        aics = self._statistics.T["aic"]
        self._doubt = "" if self._obstacle else _doubt(models, aics)
        note = self._obstacle or self._doubt
        super().__init__(tables, [note] if note and len(explained) > 1 else [])

    def akaike_weights(self) -> pd.Series:
        """Each likelihood's share of the evidence.

        Raises
        ------
        ValueError
            Unless there are two or more likelihoods, all of the same variables.
        """
        if self._obstacle:
            raise ValueError(self._obstacle)
        warn([(ApproximationWarning, self._doubt)] if self._doubt else [])
        return self._weights()

    def _weights(self) -> pd.Series:
        aic = self._statistics.T["aic"].dropna()
        weights = special.softmax(-aic.to_numpy() / 2)
        return pd.Series(weights, aic.index, name="akaike_weight")

    def statistics(self) -> pd.DataFrame:
        """n, log-likelihood, AIC and, where valid, Akaike weight, by model."""
        out = self._statistics.copy()
        if not self._obstacle:
            out.loc["akaike_weight"] = self._weights()
        return out.dropna(how="all")

    def _foot(self) -> dict[str, list[str]]:
        return {
            str(name): [
                "" if np.isnan(v) else f"{v:.{3 * (name != 'n')}f}" for v in row
            ]
            for name, row in self.statistics().iterrows()
        }


def compare(*models: Any, names: Sequence[str] | None = None) -> Comparison:
    """Set fitted models side by side.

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
