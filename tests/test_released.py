"""What each release offered, and the numbers it gave, from data/release-*.json.

Those files are never regenerated. A corrected result is edited in them by name.
"""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from libpysal.weights import Kernel
from numpy.testing import assert_allclose

import spreg_endog as se

from .helpers import FITS, call, ignoring, lattice, neighbours, run, table

RECORDS = {
    path.stem.removeprefix("release-"): json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).with_name("data").glob("release-*.json"))
}
every_release = pytest.mark.parametrize("released", RECORDS.values(), ids=RECORDS)
MODULES = ("", ".dgp", ".plots", ".exceptions")
VARIANTS = {
    "2siv": [{"robust": "white", "control_degree": 2}, {"z_in_x": True, "w_lags": 2}],
    "g2siv": [{"robust": "white", "slx_lags": 1}, {"control_degree": 2}],
    "gmm": [{"robust": "white"}, {"z_in_x": True, "control_degree": 2}],
    "ml": [{"robust": "qml", "z_in_x": True}, {"control_degree": 2, "slx_lags": 1}],
    "copula_iv": [{"z_in_x": True}, {"se": "paper"}],
    "copula_ml": [{"z_in_x": True}, {"se": "paper"}],
    "ehsar": [{"robust": "qml", "link": "normal"}, {"endogenous": False}],
    "het": [{"m": "nearest", "step1c": True}, {"lag_y": False, "max_iter": 3}],
    "many_iv": [{"select": True, "se": "adjusted"}, {"m": "nearest", "se": "paper"}],
}
CASES = {
    f"{name} {options}": (name, options)
    for name, variants in VARIANTS.items()
    for options in [{}, *variants]
}
# Release 0.2.0's options. The words stand for arguments that `fitted_with` builds.
CONTROLS = ("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml", "ehsar")
ABSORBING = ("2siv", "g2siv", "gmm", "ml", "ehsar", "het")
OPTIONS = {
    "m": (*CONTROLS, "het", "many_iv"),
    "m z_lag": ("g2siv", "ml", "ehsar"),
    "m error_lag": ("g2siv", "ml"),
    "m qml": ("ml", "copula_ml", "ehsar"),
    "m white": ("g2siv", "gmm", "copula_iv"),
    "hac": ("g2siv", "copula_iv", "het"),
    "m hac": ("g2siv",),
    "cluster": ("g2siv", "het"),
    "regimes slx": ("g2siv", "ml", "het"),
    "w_iv": ("het",),
    "approx": ("ml", "ehsar"),
    "groups": ABSORBING,
    "groups qml": ("ml", "ehsar"),
    "groups m": ("g2siv", "ml", "ehsar"),
    "panel": ABSORBING,
    "panel m": ("g2siv", "gmm", "ml"),
    "panel white": ("g2siv", "gmm"),
    "panel qml": ("ml",),
    "panel time_lag": ("ml",),
    "pooled time_lag": ("ml",),
}
LATER_CASES = [f"{name} {words}" for words, names in OPTIONS.items() for name in names]
pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def fitted(case):
    name, options = CASES[case]
    data = table()
    w = se.economic_weights(lattice(), data.z, floor=0.5)
    if name == "many_iv":
        # The default standard errors were too small, and are corrected.
        options = {"se": "paper"} | options
    if "m" in options:
        options = options | {"m": neighbours(144)}
    return run(FITS[name], table(w), w, **options)


def fitted_with(case):
    name, *words = case.split()
    cells = np.arange(144)
    points = np.column_stack(np.divmod(cells, 12)).astype(float)
    meanings = {
        "m": {"m": "links"},
        "z_lag": {"z_lag": False},
        "error_lag": {"error_lag": False},
        "qml": {"robust": "qml"},
        "white": {"robust": "white"},
        "hac": {"robust": "hac", "gwk": Kernel(points, bandwidth=2.5)},
        "cluster": {"robust": "cluster", "clusters": cells // 4},
        "regimes": {"regimes": cells % 2},
        "slx": {"slx_lags": 1, "slx_vars": "a"},
        "w_iv": {"w_iv": "links"},
        "approx": {"logdet": "approx"},
        "groups": {"absorb": cells // 24},
        "panel": {"absorb": ["unit", "period"]},
        "pooled": {},
        "time_lag": {"time_lag": True},
    }
    options = {key: value for word in words for key, value in meanings[word].items()}
    if words[0] in ("panel", "pooled"):
        sample = se.dgp.panel(36, 5, gamma=0.3 * ("time_lag" in words), seed=0)
        return call(FITS[name], sample, **options)
    w = se.economic_weights(lattice(), table().z, floor=0.5)
    return run(FITS[name], table(w), w, **options)


def numbers(model):
    out = {
        "betas": model.betas[:, 0],
        "std_err": model.std_err,
        "fit": [model.sig2, model.pr2, model.pr2_e, model.aic or 0.0],
        "impacts": model.impacts().to_numpy().ravel(),
        "strength": model.instrument_strength()["statistic"],
    }
    if model.first_stage is not None:
        out["first_stage"] = model.first_stage.to_frame().iloc[:, :2].to_numpy().ravel()
    out |= model.diagnostics()["statistic"].to_dict()
    return {key: np.asarray(value, float).tolist() for key, value in out.items()}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def find(path):
    module, _, name = path.partition(":")
    thing = importlib.import_module(f"spreg_endog{module}")
    for part in name.split("."):
        thing = getattr(thing, part)
    return thing


@every_release
@pytest.mark.parametrize("module", MODULES)
def test_exported_names_remain(released, module):
    exported = importlib.import_module(f"spreg_endog{module}").__all__
    assert set(released["exports"][module]) <= set(exported)


@every_release
def test_every_released_call_still_binds(released):
    for path, before in released["signatures"].items():
        now = parameters(find(path))
        by_position = [p[:2] for p in before if "POSITIONAL" in p[1]]
        assert [p[:2] for p in now[: len(by_position)]] == by_position, path
        assert [p for p in before if p not in now] == [], path
        assert all(p[2] is not None for p in now if p not in before), path


@every_release
def test_members_of_classes_remain(released):
    for path, members in released["members"].items():
        assert set(members) <= set(public(find(path))), path


def assert_unchanged(model, released, case):
    before = released["fits"][case]
    assert model.name_x == before["name_x"]
    assert set(released["attributes"][type(model).__name__]) <= set(public(model))
    now = numbers(model)
    for key, values in before["numbers"].items():
        assert_allclose(now[key], values, rtol=2e-5, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("case", CASES)
def test_fits_are_unchanged(case):
    assert_unchanged(fitted(case), RECORDS["0.1.0"], case)


@pytest.mark.parametrize("case", LATER_CASES)
def test_fits_with_later_options_are_unchanged(case):
    assert_unchanged(fitted_with(case), RECORDS["0.2.0"], case)
