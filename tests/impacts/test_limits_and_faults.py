"""The tools after a fit refuse absurd sizes, and warn if the fit has a fault."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..helpers import ignoring

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
PANEL = se.dgp.panel(25, 7, gamma=0.4, seed=0)


def dynamic(y=PANEL.y):
    return se.GM_Endog_W(y, PANEL.x, None, PANEL.w, time_lag=True, method="2siv")


def test_absurd_periods_and_draws_are_refused():
    model = dynamic()
    with pytest.raises(se.SizeLimitError, match=r"periods .* limit is 10,000"):
        model.impact_path(10**9)
    with pytest.raises(se.SizeLimitError, match=r"draws .* limit is 1,000,000"):
        model.bootstrap(10**12)


def test_a_small_panels_path_starts_at_its_impacts_and_their_standard_errors():
    sample = se.dgp.panel(49, 7, gamma=0.4, seed=0)
    model = se.ML_Endog_W(sample.y, sample.x, None, sample.w, time_lag=True)
    expected = model.impacts(method="exact").loc["x"]
    assert_allclose(model.impact_path(1).loc[("x", 0), expected.index], expected, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.impacts(),
        lambda model: model.marginal_impacts(),
        lambda model: model.unit_impacts(),
        lambda model: model.impact_path(2),
        lambda model: model.scenario(x=PANEL.x + 1),
        lambda model: model.bootstrap(2, progress=False),
    ],
    ids=["impacts", "marginal", "by unit", "path", "scenario", "bootstrap"],
)
@ignoring("ignore::spreg_endog.BootstrapWarning")
def test_results_of_an_explosive_process_are_flagged(call):
    wide = PANEL.x["x"].unstack("period")
    y = wide + 0.1 * np.random.default_rng(0).normal(size=wide.shape)
    for period in range(1, 7):
        y[period] += 1.3 * y[period - 1]
    with pytest.warns(se.StabilityWarning):
        model = dynamic(y.stack().reindex(PANEL.y.index))
    assert abs(model.rho) < 0.5
    with pytest.warns(se.StabilityWarning, match="not stable, so do not rely on"):
        call(model)
    # The same call on a sound fit raises no warning, which would be an error here.
    call(dynamic())
