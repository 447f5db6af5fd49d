"""This module finds the true impacts of a sample, and studies marginal impacts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import GM_Endog_W, ML_Endog_W, dgp
from .._base.typing import Array
from ..dgp import Sample
from ._fitting import EHSAR, true_psi
from ._study import Study

_LATEST_MULTIPLIERS: dict[tuple[bytes, bytes], Array] = {}
_REGIMES = (np.arange(361) % 19 < 7).astype(int)


def dense_multiplier(w: Any, psi: float | Array) -> Array:
    """Return (I - diag(psi) W)^-1, of shape (n, n)."""
    return np.linalg.inv(np.eye(w.n) - np.reshape(psi, (-1, 1)) * w.sparse.toarray())


def beside_true_impacts(row: pd.Series, direct: float, total: float) -> pd.DataFrame:
    """Return a variable's three impacts with their standard errors and true values."""
    values = row.to_numpy()
    truth = [direct, total - direct, total]
    columns = {"estimate": values[:3], "std_err": values[3:], "truth": truth}
    return pd.DataFrame(columns, row.index[:3])


def last_impacts(model: Any, s: Sample) -> pd.DataFrame:
    """Record the last variable's impacts, with true values from a dense inverse."""
    psi = true_psi(s.truth, s.z)
    key = (s.w.sparse.data.tobytes(), psi.tobytes())
    # Several estimators share each sample, so its inverse is taken only once.
    if key not in _LATEST_MULTIPLIERS:
        inverse = dense_multiplier(s.w, psi)
        _LATEST_MULTIPLIERS.clear()
        _LATEST_MULTIPLIERS[key] = np.array([inverse.trace(), inverse.sum()]) / s.w.n
    row = model.impacts().iloc[-1]
    return beside_true_impacts(row, *_LATEST_MULTIPLIERS[key] * s.truth[row.name])


def _beside(table: pd.DataFrame, name: str, inverse: Any, own: Any) -> pd.DataFrame:
    """Return a variable's impacts, and the true ones if its own effects are `own`."""
    direct, total = np.mean(inverse.diagonal() * own), np.mean(inverse @ own)
    impacts = beside_true_impacts(table.loc[name], direct, total)
    return impacts.rename(lambda kind: f"{name}, {kind}")


def _curved(seed: np.random.Generator) -> Sample:
    """Draw a sample with the square of x, and a second regime with its own line."""
    s = dgp.endog_w(rho=0.4, n_q=2, seed=seed)
    x = s.to_frame()["x"].to_numpy()
    return replace(
        s, y=s.y + dense_multiplier(s.w, 0.4) @ (0.3 * x**2 + _REGIMES * (1 - 0.5 * x))
    )


def _curved_impacts(kind: Any, s: Sample) -> pd.DataFrame:
    """Record the marginal impacts of x in such a sample."""
    data = s.to_frame().assign(regime=_REGIMES)
    model = kind.from_formula(
        "y ~ x + I(x**2)", data, s.w, z="z", q="q1 + q2", regimes="regime"
    )
    own = 1 + 0.6 * data["x"].to_numpy() - 0.5 * _REGIMES
    return _beside(model.marginal_impacts(), "x", dense_multiplier(s.w, 0.4), own)


def _through_psi(model: Any, s: Sample) -> pd.DataFrame:
    """Record the marginal impacts of a z that acts on y only through psi."""
    assert s.z is not None
    assert s.x is not None
    share = special.expit(s.truth["index_z"] * s.z.to_numpy())
    inverse = dense_multiplier(s.w, s.truth["rho"] * share)
    mean = inverse @ (s.truth["CONSTANT"] + s.x @ s.truth[s.x.columns])
    slope = s.truth["rho"] * s.truth["index_z"] * (share * (1 - share))[:, 0]
    return _beside(model.marginal_impacts(), "z", inverse, slope * (s.w.sparse @ mean))


def marginal() -> Iterator[Study]:
    """Yield the studies of the bias and coverage of marginal impacts."""
    kinds = {"ml": ML_Endog_W, "g2siv": GM_Endog_W}
    fits = {name: partial(_curved_impacts, kind) for name, kind in kinds.items()}
    yield Study("Marginal impacts: a square and two regimes", _curved, fits)
    varying = {"ml": EHSAR.then(_through_psi)}
    yield Study("Marginal impacts: EHSAR's z, through psi", dgp.ehsar, varying)
