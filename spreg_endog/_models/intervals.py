"""Intervals that hold where standard errors mislead, as under weak instruments."""

from collections.abc import Mapping

import numpy as np

from .._base import options
from .._inference.anderson_rubin import AndersonRubin
from .._inference.confidence_set import ConfidenceSet, invert_test
from .._inference.profile import profile_interval
from .._inference.wald import HypothesisTest
from .attributes import Attributes, watched_method


class Intervals(Attributes):
    @watched_method
    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A likelihood's interval for one coefficient, by the likelihood ratio.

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
            The lowest and highest values accepted. Either may be infinite.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
        >>> [round(end, 2) for end in model.profile_interval("rho")]
        [0.07, 0.23]
        """
        if name not in self._places:
            raise ValueError(
                f"{name!r} is not among the coefficients {list(self._places)}."
            )
        level = options.positive("level", level, 1)
        return profile_interval(self._data, self._fit, self._places[name], level)

    def _anderson_rubin(self, robust: bool | None) -> AndersonRubin:
        robust = None if robust is None else options.flag("robust", robust)
        return AndersonRubin(self._data, self._fit, robust)

    def anderson_rubin_test(
        self, hypothesis: str | Mapping[str, float], *, robust: bool | None = None
    ) -> HypothesisTest:
        """Test all the endogenous coefficients, however weak the instruments.

        Parameters
        ----------
        hypothesis : str or mapping
            A value for rho and each endogenous regressor: ``"rho = 0.6, z = 1"``.
        robust : bool, optional
            Whether to allow for unequal variances. By default the test has the
            model's kind of standard errors, clustered and HAC included.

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
        test = self._anderson_rubin(robust)
        return test(*test.read(hypothesis, self._places, self.k))

    @watched_method
    def anderson_rubin_set(
        self, level: float = 0.95, *, robust: bool | None = None
    ) -> ConfidenceSet:
        """The values that :meth:`anderson_rubin_test` does not reject.

        It takes a few thousand tests. The set may be unbounded, split or empty.

        Parameters
        ----------
        level : float
        robust : bool, optional
            As for the test.

        Returns
        -------
        ConfidenceSet
        """
        test, level = self._anderson_rubin(robust), options.positive("level", level, 1)
        limits = {self.name_x[j]: (-np.inf, np.inf) for j in test.places}
        if self.rho is not None:
            low, high = np.nan_to_num(
                self.rho_bounds, nan=-np.inf, posinf=np.inf, neginf=-np.inf
            )
            limits[self.name_x[test.places[-1]]] = (float(low), abs(float(high)))
        at = test.places
        return invert_test(test, limits, self._fit.betas[at], self.std_err[at], level)
