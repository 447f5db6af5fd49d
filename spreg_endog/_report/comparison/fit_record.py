"""This module defines what a comparison needs to know of one fitted model.

`compared_fits` fills in the record for this package's models, and `spreg_fits` for
spreg's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.typing import Array


class StandardErrors(NamedTuple):
    """A kind of standard errors has a phrase for a note and a word for a cell."""

    phrase: str
    word: str


CLASSICAL = StandardErrors("classical (equal variances)", "classical")
# The keys are the values of the option `robust`, here and in spreg.
STANDARD_ERRORS = {
    None: CLASSICAL,
    "unadjusted": CLASSICAL,
    "white": StandardErrors("White's", "White"),
    "cluster": StandardErrors("clustered", "clustered"),
    "hac": StandardErrors("spatial HAC", "HAC"),
    "qml": StandardErrors("QML sandwich", "QML"),
    "ogmm": StandardErrors("optimal GMM", "GMM"),
}


class Term(IntEnum):
    """These are the kinds of coefficient, in the order of a table's rows."""

    REGRESSOR = 0
    LAG_OF_X = 1
    TIME_LAG = 2
    CONTROL = 3
    SPILLOVER = 4
    ERROR = 5


@dataclass(frozen=True)
class Likelihood:
    """This is a maximised log-likelihood, with what decides if AICs can be compared."""

    logll: float
    n_params: int
    # The likelihood is the density of these (n, m) variables, net of absorbed effects.
    variables: Array
    # spreg estimates unit effects as parameters, and this package transforms them away.
    estimates_effects: bool = False
    # Whether spreg's own value lacks a term, which has been restored here.
    is_corrected: bool = False
    # In a joint likelihood, these sums of squares identify the instruments q and the
    # other regressors in z's equation.
    excluded: tuple[float, ...] = ()
    included: tuple[float, ...] = ()
    # The standard error that approximate log-determinants add to the log-likelihood.
    noise: float = 0.0

    @property
    def aic(self) -> float:
        """Return Akaike's information criterion, 2 k - 2 log L."""
        return 2 * self.n_params - 2 * self.logll


@dataclass(frozen=True)
class ComparedFit:
    """This record holds one column of a comparison."""

    # This is the model's `to_frame()`.
    coefficients: pd.DataFrame
    n: float
    # The kind of each coefficient, by name.
    terms: dict[str, Term]
    # The regressors' names, without the prefix of a spatial lag or of a regime.
    regressors: tuple[str, ...]
    name_y: str
    # A few words, such as "OLS" or "control-function ML".
    estimator: str
    # This describes the spatial weights.
    weights: str
    effects: list[str]
    standard_errors: StandardErrors
    # The squared correlation of y and its fitted value.
    pseudo_r2: float
    # The same, after the fixed effects are removed from both; NaN if there are none.
    within_r2: float
    likelihood: Likelihood | None
    # Why a model that would be expected to have a log-likelihood shows none.
    no_likelihood: str = ""
    # "not converged", "unstable" or "not identified"; empty for a sound fit.
    fault: str = ""
    # Further footnotes, in which {models} stands for the column's heading.
    remarks: tuple[str, ...] = ()
    has_formula: bool = False
    factors: int = 0
    # The counts are NaN unless the data are a panel.
    units: float = np.nan
    periods: float = np.nan
    # The user's names for the "unit" and the "period" of a panel, where they are known.
    panel_names: dict[str, str] = field(default_factory=dict)
    # The first-stage F statistic of each endogenous variable.
    first_stage_f: dict[str, float] = field(default_factory=dict)

    def renamed(self, changes: Mapping[str, str]) -> "ComparedFit":
        """Return the same record, with some of the coefficients' names changed."""
        return replace(
            self,
            coefficients=self.coefficients.rename(changes),
            terms={changes.get(k, k): v for k, v in self.terms.items()},
            first_stage_f={changes.get(k, k): v for k, v in self.first_stage_f.items()},
        )


def given_name_w(model: Any) -> str:
    """Return the name that the user gave to the weights, or else an empty string."""
    name = str(getattr(model, "name_w", None) or "")
    return "" if name == "unknown" else name
