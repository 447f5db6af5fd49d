"""What each release offered, and the numbers it gave, from data/release-*.json.

Those files are never regenerated. A corrected result is edited in them by name.

To record a release, set its version, add its new options to released_cases.py, and
run ``python -m tests.test_released``. That refuses to overwrite a record.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from libpysal.weights import Kernel
from numpy.testing import assert_allclose

import spreg_endog as se

from . import released_cases
from .helpers import FITS, call, ignoring, lattice, neighbours, run, table
from .released_cases import observe, public

FOLDER = Path(__file__).with_name("data")
RECORDS = {
    path.stem.removeprefix("release-"): json.loads(path.read_text("utf-8"))
    for path in sorted(FOLDER.glob("release-*.json"))
}
every_release = pytest.mark.parametrize("released", RECORDS.values(), ids=RECORDS)
# From 0.3.0 on, a record also holds the command line and `released_cases`.
FULL_RECORDS = {name: record for name, record in RECORDS.items() if "cases" in record}
every_full_record = pytest.mark.parametrize(
    "released", FULL_RECORDS.values(), ids=FULL_RECORDS
)
TOLERANCE = {"rtol": 2e-5, "atol": 1e-7}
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
        assert_allclose(now[key], values, **TOLERANCE, err_msg=f"{case}: {key}")


@pytest.mark.parametrize("case", CASES)
def test_fits_are_unchanged(case):
    assert_unchanged(fitted(case), RECORDS["0.1.0"], case)


@pytest.mark.parametrize("case", LATER_CASES)
@pytest.mark.slow
def test_fits_with_later_options_are_unchanged(case):
    assert_unchanged(fitted_with(case), RECORDS["0.2.0"], case)


def replication_help():
    """Return what ``python -m spreg_endog.replication --help`` prints."""
    with (
        mock.patch("sys.argv", ["replication", "--help"]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pytest.raises(SystemExit),
    ):
        runpy.run_module("spreg_endog.replication", run_name="__main__")
    return " ".join(printed.getvalue().split())


@every_full_record
def test_replication_groups_and_options_remain(released):
    words = re.findall(r"[\w-]+", replication_help())
    assert [word for word in released["replication"] if word not in words] == []


@every_full_record
def test_exceptions_keep_their_base_classes(released):
    for name, bases in released["bases"].items():
        now = {base.__name__ for base in getattr(se.exceptions, name).__mro__}
        assert set(bases) <= now, name


def assert_kept(now, before, where):
    """Assert that a result holds all that was recorded.

    Numbers must agree. A list of names, and the keys of a dictionary, may have
    gained others, but must keep their order. So may the rows of a table.
    """
    if isinstance(before, dict):
        if {"index", "values"} <= before.keys() and now["index"] != before["index"]:
            kept = np.isin(now["index"], before["index"])
            rows = {key: np.array(v)[kept].tolist() for key, v in now["values"].items()}
            now = now | {"values": rows}
        assert_kept(list(now), list(before), where)
        for key, value in before.items():
            assert_kept(now[key], value, f"{where} > {key}")
    elif isinstance(before, str):
        assert now == before, where
    elif all(isinstance(name, str) for name in before):
        remaining = iter(now)
        assert all(name in remaining for name in before), f"{where}: {before} -> {now}"
    else:
        # JSON has no NaN, so a record holds null in its place.
        assert_allclose(now, np.array(before, float), **TOLERANCE, err_msg=where)


@pytest.mark.parametrize(
    ("version", "case"),
    [
        (version, case)
        for version, record in FULL_RECORDS.items()
        for case in record["cases"]
    ],
)
@pytest.mark.slow
def test_recorded_cases_are_unchanged(version, case):
    released = RECORDS[version]
    model, now = observe(case)
    assert_kept(public(model), released["attributes"][type(model).__name__], case)
    assert_kept(now, released["cases"][case], case)


def interface():
    """Return the exported names, and the signatures and members behind them."""
    exports, signatures, members, bases = {}, {}, {}, {}
    for module in MODULES:
        exports[module] = importlib.import_module(f"spreg_endog{module}").__all__
        for name in exports[module]:
            path = f"{module}:{name}"
            thing = find(path)
            if inspect.isfunction(thing):
                signatures[path] = parameters(thing)
            elif inspect.isclass(thing) and issubclass(thing, Exception):
                bases[name] = [base.__name__ for base in thing.__mro__[1:-3]]
            elif inspect.isclass(thing):
                members[path] = public(thing)
                # Only the package builds these, from private objects.
                if name not in ("Rivals", "Scenario", "SpatialResults"):
                    signatures[path] = parameters(thing)
                for member in members[path]:
                    method = getattr(thing, member)
                    shared = method is getattr(se.SpatialResults, member, None)
                    if callable(method) and (thing is se.SpatialResults or not shared):
                        signatures[f"{path}.{member}"] = parameters(method)
    text = replication_help()
    groups = re.search(r"groups of (.*?);", text)[1].split(", ")
    return {
        "exports": exports,
        "signatures": signatures,
        "members": members,
        "bases": bases,
        "replication": groups + sorted(set(re.findall(r"--\w+", text))),
    }


def as_json(value, depth=2):
    """Return JSON with 8 significant digits, and a line for each key to this depth."""
    if isinstance(value, dict):
        start = "\n" if depth > 0 else ""
        items = [
            f"{start}{json.dumps(key)}:{as_json(each, depth - 1)}"
            for key, each in value.items()
        ]
        return "{" + ",".join(items) + start + "}"
    if isinstance(value, list):
        return "[" + ",".join(as_json(each, 0) for each in value) + "]"
    if isinstance(value, float):
        return "null" if np.isnan(value) else json.dumps(float(f"{value:.8g}"))
    return json.dumps(value)


def write_record(version):
    """Record the imported package as this release."""
    path = FOLDER / f"release-{version}.json"
    if path.exists():
        raise FileExistsError(f"{path.name} exists, and a record is never regenerated.")
    attributes, cases = {}, {}
    for case in released_cases.CASES:
        model, cases[case] = observe(case)
        name, present = type(model).__name__, public(model)
        attributes[name] = [a for a in attributes.get(name, present) if a in present]
    record = interface() | {"attributes": attributes, "cases": cases}
    path.write_text(as_json(record) + "\n", "utf-8")


def test_a_record_is_never_overwritten():
    with pytest.raises(FileExistsError, match="never regenerated"):
        write_record("0.1.0")


if __name__ == "__main__":
    write_record(se.__version__)
