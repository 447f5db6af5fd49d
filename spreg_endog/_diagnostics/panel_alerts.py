"""Warnings of panels on which time lags or common factors are known to fail."""

import numpy as np

from .._base.notes import Note
from .._estimators.process import persistence
from .._fit.fitted import Fitted
from .._hypotheses.wald import NotApplicableError
from ..exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
    StabilityWarning,
)
from .serial_correlation import serial_correlation

# Periods, and units, that each factor needs beyond the effects' one.
PERIODS_A_FACTOR = 5
# Below this, the periods times one less the persistence are too few.
LEAST_TURNOVER = 1.0
NEARLY_ONE = 0.8
SERIAL_LEVEL = 0.005


def _too_few_for_factors(fitted: Fitted) -> list[Note]:
    common = fitted.estimate.common
    if common is None or not common.count:
        return []
    periods, units = common.grid.rows.shape
    needed = PERIODS_A_FACTOR * (common.count + 1)
    if min(periods, units) >= needed:
        return []
    short = f"{periods} periods" if periods <= units else f"{units} units"
    text = (
        f"There are too few periods or units for factors={common.count}: {short}, "
        f"where about {needed} are needed. The loadings then take up part of the "
        "error, so the estimates may be biased and their intervals too narrow. Use "
        "fewer factors."
    )
    return [(IdentificationWarning, text)]


def _near_a_unit_root(fitted: Fitted) -> list[Note]:
    data = fitted.data
    if data.past is None or not data.needs_predetermined:
        return []
    share = persistence(data, fitted.estimate)
    periods = len(data.past.periods)
    if not share < 1 or periods * (1 - share) >= LEAST_TURNOVER:
        return []
    text = (
        f"The process is near a unit root for so short a panel: {share:.3f} of a shock "
        f"can survive a period, and {periods} periods are fitted. The data then say "
        "little about where it settles, so do not rely on the intervals of the "
        "long-run impacts."
    )
    return [(StabilityWarning, text)]


def _no_root(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    if fit.converged or fit.ml is None or not data.needs_predetermined:
        return []
    if not persistence(data, fit) > NEARLY_ONE:
        return []
    text = (
        "The recentred scores have no root: the data persist as much as a unit root "
        "would make them, or more, as trends and serially correlated errors do. The "
        "fit stopped where the scores are shortest, and there its standard errors mean "
        "nothing. Fit the changes in y, x and z instead of their levels."
    )
    return [(ConvergenceWarning, text)]


def _errors_that_persist(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    if not data.z_with_past:
        return []
    try:
        pvalue = serial_correlation(data, fit, fitted.panel).pvalue
    except NotApplicableError:
        return []
    if not np.less(pvalue, SERIAL_LEVEL):
        return []
    text = (
        f"The errors are serially correlated (p = {pvalue:.1g}), so last period's "
        f"{data.name_y} is tied to them. The time lags' coefficients and the long-run "
        "impacts are then biased, and clusters do not repair that. Common factors can "
        "cause it: try factors='auto', or fit without time_lag, clustered by unit."
    )
    return [(SpecificationWarning, text)]


def panel_alerts(fitted: Fitted) -> list[Note]:
    checks = (_too_few_for_factors, _near_a_unit_root, _no_root, _errors_that_persist)
    return [note for check in checks for note in check(fitted)]
