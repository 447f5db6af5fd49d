"""The simulators, the Monte Carlo runner and the two commands."""

import re
import sys
import tomllib
from functools import partial
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose

from spreg_endog import __main__ as demonstration
from spreg_endog import dgp, monte_carlo
from spreg_endog.replication import __main__ as replication

from ..helpers import FITS, call, ignoring, quietly


@pytest.mark.parametrize(
    ("simulate", "name", "options"),
    [
        (partial(dgp.endog_w, 4900, n_q=1, z_in_x=True), "gmm", {"z_in_x": True}),
        (partial(dgp.endog_w, 4900, errors="skewed"), "ml", {"robust": "qml"}),
        (partial(dgp.copula, 4900, n_z=2), "copula_ml", {}),
        (partial(dgp.copula, 4900, z_in_x=True), "copula_iv", {"z_in_x": True}),
        (partial(dgp.ehsar, 4900, n_z=2), "ehsar", {}),
        (partial(dgp.heteroskedastic, 4900, yend_coef=3), "het", {}),
        (partial(dgp.many_iv, 4900, r2=0.5), "many_iv", {}),
    ],
)
def test_a_large_sample_recovers_the_truth(simulate, name, options):
    sample = simulate(seed=0)
    model = call(FITS[name], sample, **options)
    frame = model.to_frame()
    if model.lam is None:
        frame = pd.concat([frame, model.error_moments()])
    assert (abs(frame.estimate - sample.truth[frame.index]) < 3.5 * frame.std_err).all()
    assert sample.y.equals(simulate(seed=0).y)


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "sign"), [("inverse", 1), ("distance", -1)])
def test_the_control_removes_the_bias_that_spreg_has(kernel, sign):
    def conventional(s):
        return quietly(
            spreg.GM_Lag, s.y.to_numpy()[:, None], s.x.to_numpy(), w=s.w, name_y="y"
        )

    estimators = {"ours": partial(call, FITS["2siv"]), "spreg": conventional}
    simulate = partial(dgp.endog_w, kernel=kernel)
    table = monte_carlo(simulate, estimators, 60, progress=False).to_frame()
    ours, theirs = table.loc["ours", "W_y"], table.loc["spreg", "W_y"]
    assert abs(ours["bias"]) < 3 * ours["mean_mc"]
    assert sign * theirs["bias"] > 0.15
    assert theirs["coverage"] < 0.5 < 0.85 < ours["coverage"]


def mean_of_x(sample):
    if (x := sample.x.x).iloc[0] > 1:
        raise ValueError("unlucky")
    return pd.DataFrame({"estimate": x.mean(), "std_err": 0.2, "truth": 0.0}, ["mean"])


@pytest.mark.slow
def test_runner_statistics_failures_and_workers():
    run = partial(
        monte_carlo, partial(dgp.endog_w, 25), {"m": mean_of_x}, 50, progress=False
    )
    result = run()
    row, draws = result.to_frame().iloc[0], result.draws["estimate"]
    assert 0 < row["failed"] == result.failures["m"]["unlucky"] == 50 - len(draws)
    expected = [draws.mean(), draws.std(), 0.2, np.mean(abs(draws) < 0.392)]
    assert_allclose(row[["bias", "sd", "mean_se", "coverage"]], expected)
    assert run(n_jobs=2).draws.equals(result.draws)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (partial(dgp.endog_w, 50), "square"),
        (partial(dgp.endog_w, rho=1.2), "stable range"),
        (partial(dgp.copula, corr=0.95), "too large"),
        (partial(dgp.ehsar, errors="cauchy"), "errors must"),
        (partial(dgp.many_iv, 100), "multiple of 49"),
    ],
)
def test_bad_designs(simulate, message):
    with pytest.raises(ValueError, match=message):
        simulate()


def test_main_job(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["spreg_endog"])
    demonstration.main()
    text = capsys.readouterr().out
    rows = dict(re.findall(r"^(As fitted|Spatial error dependence) +(\S+)", text, re.M))
    # These are also the values of a separate dense implementation.
    assert [round(float(v), 2) for v in rows.values()] == [0.31, -0.14]
    words = " ".join(text.split())
    assert "RECOMMENDED FIT" in words
    assert "From x alone" in words
    assert "cannot be told from zero under spatial error dependence" in words
    assert words.endswith("These data do not settle whether poverty spills over.")


def papers_figures():
    figures = resources.files("spreg_endog.replication").joinpath("papers.toml")
    return tomllib.loads(figures.read_text("utf-8"))


def test_every_papers_figure_has_a_study():
    titles = {each.title for group in replication._GROUPS.values() for each in group()}
    assert set(papers_figures()) <= titles


@pytest.mark.slow
@pytest.mark.parametrize("name", replication._GROUPS)
@ignoring("ignore::RuntimeWarning")
def test_the_studies_run_and_report_the_papers_figures(name, tmp_path):
    options = ["--replications", "2", "--jobs", "1", "--output", str(tmp_path)]
    replication.main([name, *options])
    text, figures = (tmp_path / f"{name}.md").read_text("utf-8"), papers_figures()
    for study in replication._GROUPS[name]():
        section = text.split(f"## {study.title}\n")[1].split("## ")[0]
        assert "| --- |" in section
        for estimator, parameters in figures.get(study.title, {}).items():
            assert all(f"| {estimator} | {each} |" in section for each in parameters)
