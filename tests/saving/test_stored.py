"""Files that earlier releases saved still open, whole.

Never write these files again. A new format adds its own files beside them. `load` warns
if its numbers are not the stored ones, and a warning fails a test. If a release
corrects one of these results, expect that warning here, and say so in the changelog.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spreg_endog as se

from . import files

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.filterwarnings("ignore:rho is weakly identified in this Durbin model")
def test_a_panel_from_a_formula_in_format_1():
    path = DATA / "saved-1-panel.zip"
    model = se.load(path)
    assert type(model) is se.ML_Endog_W
    assert (model.n, model.robust, model.name_ds) == (179, "cluster", "Simulated towns")
    assert model.params["W_y"] == pytest.approx(0.1648, abs=1e-4)
    assert model.bse["W_y"] == pytest.approx(0.1436, abs=1e-4)
    assert model.name_x[1:7] == [
        "lag(x)",
        "size[T.médium]",
        "size[T.large]",
        "sqrt(rain)",
        "flood",
        "I(day.dt.month > cut)",
    ]
    assert model.index.names == ["town", "quarter"]
    assert model.index.dtypes["quarter"] == pd.PeriodDtype("Q")
    assert list(model.fixed_effects) == ["town", "quarter"]
    assert "Simulated towns" in model.stored["summary"]
    assert model.stored["covariance"].shape == (14, 14)

    # W is still built from last period's z.
    table = files.table(path, "data.csv")
    table["quarter"] = pd.PeriodIndex(table.quarter, freq="Q")
    table = table.set_index(["town", "quarter"])
    change = model.scenario({"z": table.z + (table.x > 0)}).to_frame()
    assert change.through_w.abs().mean() == pytest.approx(0.03960, abs=1e-5)


def test_a_recommended_fit_of_arrays_in_format_1():
    model = se.load(DATA / "saved-1-arrays.zip")
    assert type(model) is se.ML_EHSAR
    assert (model.n, model.name_y, model.robust) == (144, "growth", "white")
    expected = [4.0121, 0.5028, 0.7846]
    assert np.allclose(model.params[["var_1", "index_z_1", "rho"]], expected, atol=1e-4)
    assert model.impacts().total["var_1"] == pytest.approx(6.1324, abs=1e-3)
    assert "For unequal variances" in " ".join(model.summary.split())
