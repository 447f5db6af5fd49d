"""The bootstrap: refit on artificial samples and collect the estimates."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base import options
from .._base.notes import Note, warn
from .._base.typing import Array, Matrix
from .._covariance.kinds import HAC, Cluster
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.steps import GS2SLSEstimate
from .._inputs.dependence import follows
from .._inputs.prepare import Prepared
from .._inputs.spatial import read_beside
from .._progress.repeat import repeat
from ..exceptions import BootstrapWarning
from .impacts import KINDS, average_impacts
from .resample import Resampler


@dataclass(frozen=True, repr=False)
class BootstrapResult:
    """The draws of :meth:`SpatialResults.bootstrap`.

    Attributes
    ----------
    estimates : Series
        The original fit's values, by name.
    draws : DataFrame
        One row a successful draw.
    failures : dict
        The number of failed draws, by cause. They are left out of `draws`.
    wild, rebuilt_w : bool
        Whether signs were flipped rather than residuals resampled, and whether
        W was rebuilt from each new z.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> boot = GM_Endog_W(s.y, s.x, s.z, s.w).bootstrap(20, progress=False)
    >>> boot.draws.shape, boot.n_failed, boot.rebuilt_w
    ((20, 4), 0, True)
    """

    estimates: pd.Series
    draws: pd.DataFrame
    failures: dict[str, int]
    wild: bool
    rebuilt_w: bool

    @property
    def n_failed(self) -> int:
        """The number of draws that failed."""
        return sum(self.failures.values())

    @property
    def std_err(self) -> Array:
        """Standard deviation of the draws."""
        return self.draws.std().to_numpy()

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate, error, bias, and the percentile interval at this `level`."""
        tail = (1 - options.positive("level", level, 1)) / 2
        return pd.DataFrame(
            {
                "estimate": self.estimates,
                "std_err": self.draws.std(),
                "bias": self.draws.mean() - self.estimates,
                "lower": self.draws.quantile(tail),
                "upper": self.draws.quantile(1 - tail),
            }
        )

    def __repr__(self) -> str:
        return (
            f"{'Wild' if self.wild else 'Residual'} bootstrap, W "
            f"{'rebuilt' if self.rebuilt_w else 'fixed'}: {len(self.draws)} draws, "
            f"{self.n_failed} failed\n{self.to_frame().to_string()}"
        )


def _user_weights(
    function: Callable[[Any], Any], prepared: Prepared, z: Array
) -> Matrix:
    frame = pd.DataFrame(z.copy(), prepared.units.index, list(prepared.data.z.names))
    # weights_rule checks the result against the fitted W, so no doubt remains.
    return read_beside(function(frame), prepared.units, "rebuild_w(z)")[0]


def weights_rule(
    prepared: Prepared, fit: Estimate, rebuild_w: Any, expects_z: bool
) -> Callable[[Array], Matrix] | None:
    """How to make W from a new z. `expects_z`: the model says W depends on z."""
    data, recipe = prepared.data, prepared.recipe
    advice = (
        "Pass rebuild_w=lambda z: ..., a function from a DataFrame of z to the "
        "weights, or rebuild_w=False if W does not depend on z."
    )
    rule: Callable[[Array], Matrix]
    if rebuild_w is False or (rebuild_w is None and fit.stage is None):
        return None
    if callable(rebuild_w):
        if isinstance(fit, GS2SLSEstimate):
            raise ValueError("This model takes W as exogenous; leave rebuild_w out.")
        rule = partial(_user_weights, rebuild_w, prepared)
    elif rebuild_w is not None:
        raise ValueError(f"rebuild_w cannot be {rebuild_w!r}. {advice}")
    elif recipe is not None and max(recipe.sources) >= 0:
        rule = recipe
    elif expects_z or recipe is not None:
        raise ValueError(
            "The bootstrap must rebuild W from each new z, but w did not come from "
            f"economic_weights on this z. {advice}"
        )
    else:
        return None
    if abs(rule(data.z.values) - data.w.sparse).max() > 1e-8 * abs(data.w.sparse).max():
        raise ValueError(
            "Rebuilding W from the fitted z does not give the fitted W; was it "
            f"transformed afterwards? {advice}"
        )
    return rule


def m_rule(
    prepared: Prepared, rule: Callable[[Array], Matrix] | None
) -> Callable[[Array], Matrix] | None:
    """How to make M from a new z, given W's rule. It is nearly always fixed."""
    data = prepared.data
    if data.z_lag or rule is None:
        return None
    if data.m is data.w:
        return rule
    if prepared.m_recipe is None and follows(data.m.sparse, data.z.values):
        raise ValueError(
            "m seems to be built from z, so the bootstrap must rebuild it. Make it "
            "with economic_weights, or pass rebuild_w=False to hold both fixed."
        )
    return prepared.m_recipe


def _values(data: Data, fit: Estimate, impacts: bool) -> Array:
    if not impacts:
        return fit.betas
    table = average_impacts(data, fit, "auto")[list(KINDS)]
    return np.append(fit.betas, table.to_numpy())


def _draw(
    resampler: Resampler,
    refit: Callable[[Data], Estimate],
    impacts: bool,
    rng: np.random.Generator,
) -> Array | str:
    try:
        data = resampler(rng)
        fit = refit(data)
        return _values(data, fit, impacts) if fit.converged else "No convergence."
    except (ValueError, RuntimeError) as error:
        return str(error)


def _off_centre(result: BootstrapResult) -> list[Note]:
    """A warning for a bias of over half a standard error, beyond the draws' noise."""
    table, count = result.to_frame(), len(result.draws)
    shift = table["bias"] / table["std_err"]
    far = shift[
        shift.abs() > max(0.5, special.stdtrit(count - 1, 1 - 1e-4) / count**0.5)
    ]
    text = (
        "The bootstrap is centred away from the estimate, by this many standard "
        f"errors: {far.round(1).head(5).to_dict()}. The estimator is biased on data "
        "like these, or the model does not fit them; do not trust the percentile "
        "intervals."
    )
    return [(BootstrapWarning, text)] if len(far) else []


def bootstrap(
    resampler: Resampler,
    refit: Callable[[Data], Estimate],
    names: list[str],
    *,
    draws: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
    impacts: bool,
) -> BootstrapResult:
    data, fit = resampler.data, resampler.fit
    if isinstance(data.covariance, HAC) or data.w_iv is not data.w:
        raise ValueError(
            "The bootstrap cannot redraw what the model leaves unspecified: errors "
            "under robust='hac', or a W that w_iv instruments. Use the standard errors."
        )
    if isinstance(data.covariance, Cluster) and not resampler.wild:
        raise ValueError(
            "Resampling single units would break up the clusters. Use wild=True."
        )
    kappa = fit.stage.table.kappa if fit.stage else None
    filters = [fit.lam, *(() if kappa is None else kappa)]
    if max(data.w.reach(fit.psi(data.z.values)), *map(data.m.reach, filters)) >= 1:
        raise ValueError(
            "The estimate is outside the stable range: nothing to draw from."
        )
    if impacts:
        variables = average_impacts(data, fit, "auto").index
        names = names + [f"{v}_{kind}" for v in variables for kind in KINDS]
    task = partial(_draw, resampler, refit, impacts)
    results = repeat(task, draws, seed, n_jobs, "Bootstrap" if progress else None)
    failures = Counter(r for r in results if isinstance(r, str))
    good = {j: r for j, r in enumerate(results) if not isinstance(r, str)}
    if failures:
        text = (
            f"{draws - len(good)} of {draws} bootstrap draws failed, most often with: "
            f"{failures.most_common(1)[0][0]}"
        )
        if len(good) < 2:
            raise ValueError(text)
        warn([(BootstrapWarning, text)])
    result = BootstrapResult(
        pd.Series(_values(data, fit, impacts), names, copy=True),
        pd.DataFrame(list(good.values()), list(good), names),
        dict(failures),
        resampler.wild,
        resampler.rebuild is not None,
    )
    warn(_off_centre(result))
    return result
