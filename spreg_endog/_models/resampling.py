"""The bootstrap of a fitted model."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._base import options
from .._inference.bootstrap import BootstrapResult, bootstrap, m_rule, weights_rule
from .._inference.resample import Resampler
from .attributes import Attributes


class Resampling(Attributes):
    def bootstrap(
        self,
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
        seed : int
            The result does not depend on the number of workers.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also picks the backend.
        wild : bool, optional
            Flip each unit's signs instead of resampling. By default, if the
            model allows for heteroskedasticity.
        rebuild_w : callable or False, optional
            A function from a DataFrame of new z to its weights, or False to hold
            W fixed. Weights from :func:`economic_weights` rebuild themselves.
        impacts : bool
            Also draw the average impacts.
        progress : bool
            Show a progress bar.

        Returns
        -------
        BootstrapResult
        """
        rule = weights_rule(self._prepared, self._fit, rebuild_w, self._method.w_from_z)
        if wild is None:
            wild = self._data.covariance.robust and self._fit.ml is None
        return bootstrap(
            Resampler(
                self._data,
                self._fit,
                options.flag("wild", wild),
                rule,
                m_rule(self._prepared, rule),
            ),
            self._method.estimator,
            self.name_x,
            draws=options.count("draws", draws, 2),
            seed=options.count("seed", seed, 0),
            n_jobs=n_jobs,
            progress=progress,
            impacts=impacts,
        )
