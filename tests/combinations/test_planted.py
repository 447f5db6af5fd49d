"""The tester finds faults that are planted in a subclass, and none without them."""

import signal
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spreg_endog as se

from . import invariances
from .calls import CALLS
from .draw import Draw
from .guard import attempt
from .run import run_draw

SHAPE = {
    "units": 20,
    "periods": 4,
    "links": "lattice",
    "normalize": "row",
    "kernel": "inverse",
    "n_z": 1,
    "unit_names": "numbers",
    "spelling": "months",
    "route": "formula",
}
FEW_CALLS = [c for c in CALLS if c.method in ("to_frame", "impacts", "comfac_test")]


def found_in(estimator, rewriting=invariances.row_order, shape=(), options=()):
    usual = {"slx_lags": 1, "spat_diag": False, "spat_impacts": None}
    draw = Draw(0, estimator, SHAPE | dict(shape), usual | dict(options))
    report = run_draw(draw, [rewriting], FEW_CALLS)
    assert report.fitted
    assert len(report.compared) == 1
    return {(finding.kind, finding.call.split()[0]) for finding in report.findings}


def with_statistic(compute):
    """Return a class in which one test's statistic comes from a function of the fit."""

    class Planted(se.ML_Endog_W):
        def comfac_test(self):
            return replace(super().comfac_test(), statistic=float(compute(self)))

    return Planted


def level(model, name):
    return model.index.get_level_values(name)


DEPENDENCES = [
    (invariances.row_order, "row order", lambda m: m.xi[0, 0] ** 2),
    (invariances.names, "names", lambda m: m.xi[level(m, "unit").argmin(), 0] ** 2),
    (invariances.spelling, "spelling", lambda m: len(str(level(m, "period")[0]))),
    (invariances.units, "units", lambda m: m.x.std() * m.z.std() * m.std_y),
    (invariances.origin, "origin", lambda m: m.x.mean() + m.z.mean() + m.mean_y),
]


@pytest.mark.parametrize(("rewriting", "kind", "compute"), DEPENDENCES)
def test_a_statistic_that_depends_on_the_writing_is_found(rewriting, kind, compute):
    assert found_in(se.ML_Endog_W, rewriting) == set()
    found = found_in(with_statistic(compute), rewriting)
    assert found == {(f"depends on {kind}", "comfac_test")}


def test_a_refit_that_differs_from_the_direct_call_is_found():
    class Planted(se.ML_Endog_W):
        def refit(self, **changes):
            return super().refit(**changes | {"slx_lags": 2})

    assert ("depends on refit", "to_frame") in found_in(Planted, invariances.refit)


def test_a_refit_that_keeps_the_old_formula_and_weights_is_found():
    class Planted(se.ML_Endog_W):
        def refit(self, **changes):
            return super().refit()

    assert found_in(se.ML_Endog_W, invariances.respecified) == set()
    found = found_in(Planted, invariances.respecified)
    assert ("depends on refit", "to_frame") in found


def test_a_file_that_loses_an_option_is_found():
    class Planted(se.ML_Endog_W):
        def save(self, path):
            self.refit(slx_lags=0).save(path)

    assert found_in(se.ML_Endog_W, invariances.saved) == set()
    assert ("depends on saving", "to_frame") in found_in(Planted, invariances.saved)


def test_blanks_that_are_filled_in_place_of_dropped_are_found():
    class Planted(se.ML_Endog_W):
        @classmethod
        def from_formula(cls, formula, data, *arguments, **options):
            return super().from_formula(formula, data.fillna(0), *arguments, **options)

    asked = {"shape": {"blanks": ["x2"]}, "options": {"missing": "drop"}}
    assert found_in(se.ML_Endog_W, invariances.by_hand, **asked) == set()
    found = found_in(Planted, invariances.by_hand, **asked)
    assert ("depends on cutting", "to_frame") in found


def test_a_recommendation_that_breaks_its_promises_is_found():
    class Planted(se.GM_Endog_W):
        def recommended(self):
            return self.refit(w_lags=2)

    [call] = [call for call in CALLS if call.method == "recommended"]
    draw = Draw(0, Planted, SHAPE, {"spat_diag": False, "spat_impacts": None})
    report = run_draw(draw, [], [replace(call, share=1)])
    assert {finding.call for finding in report.findings} >= {
        "recommended [is_sound]",
        "recommended [is_its_own_recommendation]",
        "recommended [equals_the_direct_call]",
    }


def test_a_formula_whose_standard_errors_are_two_percent_off_is_found():
    class Planted(se.ML_Endog_W):
        @classmethod
        def from_formula(cls, *arguments, **options):
            model = super().from_formula(*arguments, **options)
            model.std_err = 1.02 * model.std_err
            return model

    assert ("depends on route", "to_frame") in found_in(Planted, invariances.route)


def test_a_refusal_on_one_side_only_is_found():
    def compute(model):
        if not level(model, "unit").is_monotonic_increasing:
            model.to_frame(level=2)
        return 1

    assert found_in(with_statistic(compute)) == {
        ("depends on row order", "comfac_test")
    }


@pytest.mark.parametrize(
    ("kind", "compute"),
    [
        ("foreign error", lambda m: np.linalg.inv(np.zeros((2, 2)))),
        ("foreign warning", lambda m: np.exp(-np.exp(1000.0))),
        ("unexplained NaN", lambda m: np.nan),
    ],
)
def test_a_fault_in_one_method_is_found(kind, compute):
    assert found_in(with_statistic(compute)) == {(kind, "comfac_test")}


def test_changed_input_is_found():
    class Planted(se.ML_Endog_W):
        @classmethod
        def from_formula(cls, formula, data, *arguments, **options):
            data["constant"] = 1.0
            return super().from_formula(formula, data, *arguments, **options)

    assert {kind for kind, _ in found_in(Planted)} == {"changed input"}


def kinds_from(call, **limit):
    return [finding.kind for finding in attempt("call", call, **limit).findings]


def test_our_own_errors_and_warnings_are_no_findings():
    assert attempt("call", lambda: se.normalize_weights("no weights")).refusal
    assert kinds_from(lambda: warnings.warn("!", se.IslandWarning, stacklevel=1)) == []


def test_an_error_of_numpy_is_foreign_even_on_a_line_of_ours():
    stage = se.FirstStage(None, None, np.array([["text"]]), (), ())
    assert kinds_from(lambda: stage.sigma) == ["foreign error"]


def test_a_reprinted_error_is_found():
    table = pd.DataFrame()
    table.attrs["left_out"] = {"serial_test": "need at least one array to stack"}
    assert kinds_from(lambda: table) == ["reprinted foreign error"]
    assert kinds_from(lambda: "Left out: Singular matrix") == [
        "reprinted foreign error"
    ]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no CPU timer")
def test_a_hang_is_found():
    def forever():
        while True:
            pass

    assert kinds_from(forever, seconds=0.05) == ["hang"]
