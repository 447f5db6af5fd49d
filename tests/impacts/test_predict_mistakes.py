"""New data that do not fit together with the model get a warning or an error."""

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph

import spreg_endog as se
from spreg_endog.exceptions import AlignmentWarning, SpecificationWarning

from ..helpers import lattice

S = se.dgp.endog_w(100, seed=0)
IDS = pd.Index([f"u{j}" for j in range(100)])
LINKS = Graph.from_sparse(lattice(10, "b").sparse, ids=IDS)
TABLE = S.to_frame().set_axis(IDS).assign(people=np.linspace(1000, 3000, 100))
GAPPY = TABLE.assign(y=TABLE["y"].mask(np.arange(100) % 20 == 0))


def fit(**options):
    return se.ML_Endog_W.from_formula("y ~ x", TABLE, LINKS.transform("r"), **options)


def test_a_table_that_lost_its_ids():
    shuffled = GAPPY.sample(frac=1, random_state=0)
    fit().predict_missing(shuffled, LINKS.transform("r"))
    with pytest.warns(AlignmentWarning, match="matched by id"):
        fit().predict_missing(shuffled.reset_index(drop=True), LINKS.transform("r"))


def test_weights_that_are_normalised_in_another_way():
    with pytest.warns(SpecificationWarning, match="row-standardised"):
        fit().predict_missing(GAPPY, se.normalize_weights(LINKS, "spectral"))


def test_observation_weights_on_another_scale():
    model = fit(weights="people")
    with pytest.warns(SpecificationWarning, match="rescaled"):
        model.predict_missing(GAPPY.assign(people=GAPPY["people"] / 2000))


@pytest.mark.parametrize("periods", [[0, 2, 4, 6], [8, 10, 12]])
def test_a_forecast_with_a_longer_step(periods):
    panel, links = se.dgp.panel(25, 13, gamma=0.3, seed=0).to_frame(), lattice(5)
    period = panel.index.get_level_values("period")
    past, new = panel[period < 6], panel[period.isin(periods)]
    w = se.panel_weights(links, past.index)
    model = se.ML_Endog_W.from_formula("y ~ x | unit", past, w, time_lag=True)
    new = new.assign(y=new["y"].mask(new.index.get_level_values(1) == periods[-1]))
    with pytest.raises(ValueError, match="further apart"):
        model.predict_missing(new, se.panel_weights(links, new.index))


def test_a_category_that_the_fit_never_saw():
    table = TABLE.assign(kind=np.tile(["a", "b"], 50))
    model = se.ML_Endog_W.from_formula("y ~ x + kind", table, LINKS.transform("r"))
    with pytest.raises(ValueError, match=r"never saw.*'c'"):
        model.predict(table.assign(kind=np.tile(["a", "c"], 50)))
