"""A file that is damaged, too large, too new or changed is not taken in silence."""

import os
import struct
import tracemalloc
from zipfile import ZIP_BZIP2

import pytest

import spreg_endog as se

from . import files

S = se.dgp.endog_w(64, seed=1)
MODEL = se.GM_Endog_W.from_formula(
    "y ~ x", S.to_frame(), S.w, z="z", spat_diag=False, spat_impacts=None
)


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.zip"
    MODEL.save(str(path))
    return path.read_bytes()


@pytest.fixture
def saved(path, content):
    path.write_bytes(content)
    return path


def test_a_missing_file_gets_the_usual_error(path):
    with pytest.raises(FileNotFoundError):
        se.load(path)


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_a_file_that_was_cut_short_is_refused(share, path, content):
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="is damaged"):
        se.load(path)


def test_a_changed_byte_is_found(path, content):
    changed = bytearray(content)
    changed[content.index(b"data.csv") + 500] ^= 1
    path.write_bytes(changed)
    with pytest.raises(ValueError, match="is damaged"):
        se.load(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"model.json": None},
        {"model.json": "[]"},
        {"model.json": "[" * 100_000},
        {"data.csv": None},
        {"data.csv": "row,y,x,z\n1,one,2,3\n"},
        {"w.csv": "row,focal,neighbor,weight\n1,1,999,1.0\n"},
        {"estimates.csv": None},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_damaged_member_is_refused(changes, saved):
    files.rewrite(saved, changes)
    with pytest.raises(ValueError, match="is damaged"):
        se.load(saved)


def test_the_declared_size_is_limited(saved):
    size = sum(map(len, files.members(saved).values()))
    assert se.load(saved, max_bytes=size).n == 64
    with pytest.raises(se.SizeLimitError, match="raise max_bytes"):
        se.load(saved, max_bytes=size - 1)


def declare_size_of_last_member(path, size):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, size)
    path.write_bytes(content)


def test_the_default_limit_is_two_gigabytes(saved):
    declare_size_of_last_member(saved, 2_000_000_000)
    with pytest.raises(se.SizeLimitError, match="2,000,000,000"):
        se.load(saved)


def test_a_member_is_not_unpacked_beyond_its_declared_size(saved):
    files.rewrite(saved, {"large": bytes(20_000_000)})
    declare_size_of_last_member(saved, 10)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged"):
            se.load(saved)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_other_compression_is_refused(saved):
    files.rewrite(saved, {}, ZIP_BZIP2)
    with pytest.raises(ValueError, match="deflate"):
        se.load(saved)


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        (None, {"format": 1000}),
        (None, {"class": "ML_Probit"}),
        (None, {"class": "compare"}),
        ("arguments", {"new_option": 1}),
        ("arguments", {"name_ds": {"type": "new kind"}}),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(key, changes, saved):
    files.edit(saved, key, changes)
    with pytest.raises(ValueError, match="newer spreg_endog, so upgrade"):
        se.load(saved)


def test_options_may_be_added_by_later_releases(saved):
    # An older file lacks some options, and a newer one has others at their defaults.
    files.edit(saved, None, {"defaults": {"new_option": 0}, "new_entry": 1})
    files.rewrite(saved, {"new.csv": "row\n1\n"})
    assert se.load(saved).to_frame().equals(MODEL.to_frame())


@pytest.mark.parametrize("change", [{"w_lags": 3}, {"robust": "white"}, {"z": None}])
def test_other_numbers_are_reported_and_the_stored_ones_stay(change, saved):
    files.edit(saved, "arguments", change | {"method": "2siv"})
    with pytest.warns(se.SavedModelWarning, match="other numbers"):
        loaded = se.load(saved)
    assert "other numbers" in loaded.warnings[-1]
    assert loaded.stored["estimates"].equals(MODEL.to_frame())
    assert loaded.stored["summary"] == MODEL.summary


def test_another_covariance_alone_is_reported(saved):
    covariance = files.table(saved, "covariance.csv")
    covariance.loc[1, "x"] += 0.002 * MODEL.std_err[0] * MODEL.std_err[1]
    files.rewrite(saved, {"covariance.csv": covariance.to_csv()})
    with pytest.warns(se.SavedModelWarning, match="other numbers"):
        se.load(saved)


def test_a_failed_refit_points_to_the_stored_results(saved):
    files.edit(saved, "arguments", {"robust": "hac"})
    with pytest.raises(ValueError, match=r"cannot be fitted again.*gwk.*unzip"):
        se.load(saved)


@pytest.mark.parametrize(
    "term",
    [
        "I(print(x))",
        "{print(x)}",
        "I(`print`(x))",
        "lag(print(x))",
        "I(I(x)(x))",
        "I(x.pipe(print))",
        "I(x.to_csv('written.csv'))",
        "np.save('written', x)",
        "I(x.__class__)",
        "I([print(v) for v in x])",
        "I((lambda: print(1))())",
        "I(f'{print(1)}')",
        "scale(x, _state=1)",
        "I(`print(x)`)",
        "I(x + 'Q(' + ')')",
        "I(x # note\n)",
        ".",
    ],
)
@pytest.mark.parametrize("role", ["formula", "z", "q"])
def test_no_other_code_is_run(term, role, saved, capsys, monkeypatch):
    monkeypatch.chdir(saved.parent)
    text = {"formula": f"y ~ x + {term}", "z": term, "q": [term]}[role]
    files.edit(saved, "arguments", {role: text})
    with pytest.raises(ValueError, match=r"is damaged.*may not hold"):
        se.load(saved)
    assert capsys.readouterr().out == ""
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("term", ["lag(Q('print(1)'))", "lag(`print(1)`)"])
def test_a_quoted_name_is_not_run(term, path, capsys):
    s = se.dgp.panel(16, 4, seed=0)
    se.ML_Endog_W.from_formula("y ~ x", s.to_frame(), s.w, spat_diag=False).save(path)
    changes = {"context": {"type": "dict", "keys": ["print(1)"], "values": [1]}}
    files.edit(path, "arguments", changes | {"formula": f"y ~ {term}"})
    with pytest.raises(ValueError, match=r"may not hold|Cannot evaluate"):
        se.load(path)
    assert capsys.readouterr().out == ""


def test_a_column_does_not_lend_its_name_to_a_function(saved, capsys):
    data = files.description(saved)["arguments"]["data"]
    data["columns"][1]["name"] = "print"
    changes = {"data": data, "formula": "y ~ print + I(print(print))"}
    files.edit(saved, "arguments", changes)
    with pytest.raises(ValueError, match="may not hold"):
        se.load(saved)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "entry",
    [
        {"type": "numpy function", "name": "load"},
        {"type": "scipy distribution", "name": "describe", "args": [[1]], "kwds": {}},
    ],
)
def test_only_listed_functions_are_looked_up(entry, saved):
    files.edit(saved, "arguments", {"name_ds": entry})
    with pytest.raises(ValueError, match="is damaged"):
        se.load(saved)


def test_a_failed_save_leaves_the_earlier_file(saved, content, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        MODEL.refit(robust="white").save(saved)
    assert saved.read_bytes() == content
    assert list(saved.parent.iterdir()) == [saved]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        MODEL.save(tmp_path / "absent" / "model.zip")


def test_the_file_names_nothing_private(saved):
    text = files.members(saved)["model.json"].decode()
    assert '"_' not in text
    assert "spreg_endog." not in text
    assert files.description(saved)["format"] == 1
