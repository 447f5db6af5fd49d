"""This module runs the bootstrap, which refits samples drawn from the model."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base import options
from .._base.coefficients import standard_errors
from .._base.notes import Note, warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.factor_iteration import with_factors_again
from .._fit.fitted import Fitted
from .._impacts.direct_and_indirect import average_impacts
from .._impacts.shared import KINDS, warn_of_fault
from .._progress.repeat import repeat
from ..exceptions import BootstrapWarning
from .rebuild import Rebuilder
from .resample import Resampler

# This is the chance that the draws' own noise raises a warning about one coefficient.
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True, repr=False)
class BootstrapResult:
    """This holds the draws of :meth:`SpatialResults.bootstrap`.

    Attributes
    ----------
    estimates : Series
        The original fit's values, by name.
    draws : DataFrame
        One row for each successful draw.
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
        """Count the draws that failed."""
        return sum(self.failures.values())

    @property
    def std_err(self) -> Array:
        """Return the standard deviation of each coefficient's draws."""
        return self.draws.std().to_numpy()

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates, standard errors, biases and percentile intervals."""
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


def _impacts(data: Data, fit: Estimate) -> pd.DataFrame:
    """Return a fit's average impacts, which observation weights do not scale."""
    return average_impacts(data.unscaled, fit.unscaled(data.scale), "auto")[list(KINDS)]


def _values(data: Data, fit: Estimate, impacts: bool) -> Array:
    """Return what is recorded of a fit: its coefficients, and any average impacts."""
    return np.append(fit.betas, _impacts(data, fit)) if impacts else fit.betas


def _draw(
    resampler: Resampler,
    refit: Callable[[Data], Estimate],
    impacts: bool,
    rng: np.random.Generator,
) -> Array | str:
    """Draw and fit one sample. Return its values, or the reason why it failed."""
    try:
        data = with_factors_again(resampler(rng), refit)
        fit = refit(data)
        return _values(data, fit, impacts) if fit.converged else "No convergence."
    except (ValueError, RuntimeError) as error:
        return str(error)


def _off_centre(result: BootstrapResult) -> list[Note]:
    """Return a warning if a bias is clearly over half a standard error."""
    table = result.to_frame()
    count = len(result.draws)
    shift = table["bias"] / table["std_err"]
    noise = special.stdtrit(count - 1, 1 - _FALSE_ALARMS) / np.sqrt(count)
    far = shift[shift.abs() > max(0.5, noise)]
    text = (
        "The bootstrap is centred away from the estimate, by this many standard "
        f"errors: {far.round(1).head(5).to_dict()}. The estimator is biased on data "
        "like these, or the model does not fit them; do not trust the percentile "
        "intervals."
    )
    return [(BootstrapWarning, text)] if len(far) else []


def _heavy_tails(result: BootstrapResult) -> list[Note]:
    """Return a warning if a few extreme draws make a standard error.

    That happens, for example, when the index of psi runs off to infinity in some draws.
    """
    draws = result.draws
    if len(draws) < 20:
        return []
    # For normal draws, the quartiles are 1.349 standard deviations apart.
    typical = (draws.quantile(0.75) - draws.quantile(0.25)) / 1.349
    names = draws.columns[draws.std() > 4 * typical].tolist()
    text = (
        f"A few extreme draws make the standard errors of {names[:5]}, which are "
        "over four times what the quartiles imply. Use the percentile intervals."
    )
    return [(BootstrapWarning, text)] if names else []


def _too_narrow(fitted: Fitted, result: BootstrapResult) -> list[Note]:
    """Return a warning if the wild cluster bootstrap leaves a coefficient nearly fixed.

    With one sign for each cluster, the product of two residuals in a cluster never
    changes. lambda and kappa rest on such products if M stays within the clusters, and
    the coefficients of the time lags do if each unit stays within one.
    """
    if not fitted.data.covariance.clusters:
        return []
    analytic = standard_errors(fitted.estimate.vm.diagonal())
    ratios = result.draws.std()[: len(analytic)] / analytic
    df = len(result.draws) - 1
    by_chance = np.sqrt(special.chdtri(df, 1 - _FALSE_ALARMS) / df)
    narrow = ratios[ratios < 0.75 * by_chance]
    text = (
        "The draws vary far less than the clustered standard errors say, by these "
        f"ratios: {narrow.round(2).head(5).to_dict()}. Flipping a whole cluster's sign "
        "leaves the dependence within it unchanged. Use the standard errors for these."
    )
    return [(BootstrapWarning, text)] if len(narrow) else []


def _require_a_process(fitted: Fitted, wild: bool) -> None:
    """Refuse a model from which this scheme cannot draw."""
    data, fit = fitted.data, fitted.estimate
    if data.covariance.has_kernel or data.w_iv is not data.w:
        raise ValueError(
            "The bootstrap cannot redraw what the model leaves unspecified: errors "
            "under robust='hac', or a W that w_iv instruments. Use the standard errors."
        )
    if len(data.covariance.clusters) > 1:
        raise ValueError(
            "The bootstrap flips the signs of whole clusters, and two-way clusters "
            "overlap. Use the standard errors, or fit with one column of clusters."
        )
    if data.covariance.clusters and not wild:
        raise ValueError(
            "Resampling single units would break up the clusters. Use wild=True."
        )
    filters = [fit.lam, *fitted.kappa]
    if not fitted.is_stable or max(map(data.m.spectral_radius, filters)) >= 1:
        raise ValueError(
            "The estimate is outside the stable range: nothing to draw from."
        )


def bootstrap(
    fitted: Fitted,
    *,
    draws: int,
    seed: int,
    n_jobs: int | None,
    wild: bool,
    rebuild_w: Any,
    impacts: bool,
    progress: bool,
) -> BootstrapResult:
    """Run the bootstrap, with arguments that the public method has checked."""
    data, fit = fitted.data, fitted.estimate
    rebuilder = Rebuilder.of(fitted, rebuild_w)
    _require_a_process(fitted, wild)
    warn_of_fault(fitted, "its bootstrap")
    names = fitted.names
    if impacts:
        variables = _impacts(data, fit).index
        names = names + [f"{v}_{kind}" for v in variables for kind in KINDS]
    resampler = Resampler(data, fit, wild, rebuilder)
    task = partial(_draw, resampler, fitted.method.estimator, impacts)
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
        wild,
        rebuilder.lag_rule is not None,
    )
    warn(_off_centre(result) + _heavy_tails(result) + _too_narrow(fitted, result))
    return result
