"""This module holds the public methods for intervals that need no standard error."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..._base import options
from ..._hypotheses.wald import HypothesisTest
from ..._impacts.shared import warn_of_fault
from ..._inputs.option_limits import require_at_most
from ..._intervals import bootstrap as resampling
from ..._intervals import profile
from ..._intervals.anderson_rubin import AndersonRubin, read_hypothesis
from ..._intervals.bootstrap import BootstrapResult
from ..._intervals.confidence_set import ConfidenceSet, InvertibleTest, invert
from ..._intervals.from_x import FromX
from .model import FittedModel, hypothesis_test, watched_method

# The largest number of draws that the bootstrap takes.
MOST_DRAWS = 1_000_000


@watched_method
def profile_interval(
    self: FittedModel, name: str, level: float = 0.95
) -> tuple[float, float]:
    """Return the likelihood-ratio interval for one coefficient.

    Under ``robust="qml"``, and for the copula, the ratio is scaled by what the
    standard error has beyond the Hessian's.

    Parameters
    ----------
    name : str
        A name in `name_x`, ``"rho"`` or ``"lam"``.
    level : float

    Returns
    -------
    tuple of float
        The lowest and highest values accepted. Either may be infinite. If an end is
        set by the edge of the stable range and not by the data, a warning says so.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
    >>> [round(end, 2) for end in model.profile_interval("rho")]
    [0.07, 0.23]
    """
    if name not in self._fitted.places:
        raise ValueError(
            f"{name!r} is not among the coefficients {list(self._fitted.places)}."
        )
    level = options.positive("level", level, 1)
    place = self._fitted.places[name]
    interval = profile.profile_interval(self._data, self._fit, place, level)
    warn_of_fault(self._fitted, "this interval")
    return interval


def anderson_rubin(
    self: FittedModel, robust: bool | None, instruments: str = "all"
) -> InvertibleTest:
    """Return the Anderson-Rubin test as a function of the endogenous coefficients."""
    robust = None if robust is None else options.flag("robust", robust)
    if options.choice("instruments", instruments, ("all", "x")) == "all":
        return AndersonRubin(self._data, self._fit, robust)
    if robust is False:
        raise ValueError(
            "instruments='x' always allows for unequal variances. Leave robust out."
        )
    return FromX(self._data, self._fit)


@hypothesis_test
def anderson_rubin_test(
    self: FittedModel,
    hypothesis: str | Mapping[str, float],
    *,
    robust: bool | None = None,
    instruments: str = "all",
) -> HypothesisTest:
    """Test all the endogenous coefficients, however weak the instruments.

    Parameters
    ----------
    hypothesis : str or mapping
        A value for rho and each endogenous regressor: ``"rho = 0.6, z = 1"``. With
        ``instruments="x"``, a value for rho alone.
    robust : bool, optional
        Whether to allow for unequal variances. By default the test has the
        model's kind of standard errors, clustered and HAC included.
    instruments : {"all", "x"}
        ``"all"`` uses q and the spatial lags of x, q and z. ``"x"`` uses one
        instrument, the part of Wy that x predicts, with a spatial kernel in its
        variance. It assumes that x is exogenous and that no spatial lag of x is
        missing from the model, but it does not need the right model for the error.

    Returns
    -------
    HypothesisTest
        An F test.

    Examples
    --------
    >>> from spreg_endog import GS2SLS_ManyIV, dgp
    >>> s = dgp.many_iv(r2=0.7, seed=0)
    >>> model = GS2SLS_ManyIV(s.y, None, s.z, s.q, s.w, w_lags=2)
    >>> model.anderson_rubin_test("rho = 0, z = 1").pvalue < 0.001
    True
    """
    test = anderson_rubin(self, robust, instruments)
    places, k = self._fitted.places, len(self.name_x)
    return test(*read_hypothesis(hypothesis, test.places, places, k))


@watched_method
def anderson_rubin_set(
    self: FittedModel,
    level: float = 0.95,
    *,
    robust: bool | None = None,
    instruments: str = "all",
) -> ConfidenceSet:
    """Return the values that :meth:`anderson_rubin_test` does not reject.

    The set may be unbounded, split or empty. rho is sought only within its stable
    range, and the set says if it was cut there.

    Parameters
    ----------
    level : float
    robust : bool, optional
    instruments : {"all", "x"}
        Both have the same meaning as in the test. With ``"x"``, the set is for rho
        alone.

    Returns
    -------
    ConfidenceSet

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> found = ML_Endog_W(s.y, s.x, s.z, s.w).anderson_rubin_set(instruments="x")
    >>> [(low, high)] = found.intervals["W_y"]
    >>> bool(low < s.truth["W_y"] < high)
    True
    """
    test = anderson_rubin(self, robust, instruments)
    return invert(test, self._fitted, options.positive("level", level, 1))


def bootstrap(
    self: FittedModel,
    draws: int = 499,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    wild: bool | None = None,
    rebuild_w: Callable[[pd.DataFrame], Any] | bool | None = None,
    impacts: bool = False,
    progress: bool = True,
) -> BootstrapResult:
    """Refit on samples drawn from the fitted model, z and the error together.

    Parameters
    ----------
    draws : int
        The number of samples, at most 1,000,000.
    seed : int
        The result does not depend on the number of workers.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` also picks the backend.
    wild : bool, optional
        Flip the signs of each unit, or cluster, instead of resampling. By default,
        under ``robust="white"`` or ``"cluster"``. A kernel and two-way clusters
        are refused.
    rebuild_w : callable or False, optional
        A function from a DataFrame of new z to its weights, or False to hold
        W fixed. Weights from :func:`economic_weights` rebuild themselves. For
        several lag matrices it returns them all, in a list or a dict.
    impacts : bool
        Also draw the average impacts.
    progress : bool
        Show a progress bar.

    Returns
    -------
    BootstrapResult
    """
    draws = options.count("draws", draws, 2)
    require_at_most("draws", draws, MOST_DRAWS)
    if wild is None:
        wild = self._fitted.data.covariance.allows_unequal_variances
    return resampling.bootstrap(
        self._fitted,
        draws=draws,
        seed=options.count("seed", seed, 0),
        n_jobs=n_jobs,
        wild=options.flag("wild", wild),
        rebuild_w=rebuild_w,
        impacts=impacts,
        progress=progress,
    )
