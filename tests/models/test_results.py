"""The result object, its summary, and the adapter to spreg's formatter."""

import pickle
import re

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, every_model, lattice, quietly, run, table

DATA = table()


@every_model
def test_attributes_follow_spreg(fit, capsys):
    model, w = run(fit, DATA), full(lattice())
    k, y = model.k, DATA.y.to_numpy()[:, None]
    assert (model.betas.shape, model.vm.shape, model.std_err.shape) == (
        (k, 1),
        (k, k),
        (k,),
    )
    assert len(model.z_stat) == len(model.name_x) == len(model.output) == k
    assert isinstance(model.rho, float)
    assert model.betas[-1, 0] == (model.rho if model.lam is None else model.lam)
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    x = np.hstack([model.x, getattr(model, "yend", np.empty((144, 0)))])
    mean = x @ model.betas[: x.shape[1]]
    assert_allclose(model.predy, psi * w @ y + mean)
    assert_allclose(model.u, y - model.predy, atol=1e-12)
    assert_allclose(model.predy_e, np.linalg.solve(np.eye(144) - psi * w, mean))
    assert_allclose(model.e_pred, y - model.predy_e)
    left = (
        model.first_stage.u @ model.delta[:, None]
        if model.lam is None
        else model.lam * w @ model.u
    )
    assert_allclose(model.xi, model.u - left, atol=1e-9)
    assert model.sig2 == pytest.approx(np.mean(model.xi**2))
    assert f"{model.pr2:.4f}" in model.summary
    assert capsys.readouterr() == ("", "")


@every_model
def test_summary_shows_every_row(fit):
    model = run(fit, DATA, vm=True, name_ds="towns")
    for name, value, error in model.to_frame().iloc[:, :2].itertuples():
        line = next(v for v in model.summary.splitlines() if v.split()[:1] == [name])
        assert_allclose(
            [float(v) for v in line.split()[1:3]], [value, error], atol=1e-5
        )
    for part in (
        "towns",
        "DIAGNOSTICS",
        "Endogeneity",
        "IMPACTS",
        "VARIANCE MATRIX",
    ):
        assert part in model.summary
    assert ("FIRST STAGE: z" in model.summary) == bool(
        model.delta.size and model.name_q
    )
    assert ("First-stage F" in model.summary) == bool(len(model.instrument_strength()))
    assert "\0" not in model.summary
    short = run(fit, DATA, spat_diag=False, spat_impacts=None).summary
    assert "IMPACTS" not in short
    assert "Residual dependence" not in short


def test_header_and_table_have_spregs_layout():
    model = run(FITS["ml"], DATA)
    x = np.hstack([model.x[:, 1:], model.first_stage.u])
    peer = quietly(
        spreg.ML_Lag, model.y, x, lattice(), name_y="y", name_x=["a", "b", "control_z"]
    )
    ours, theirs = (re.sub(r"\d", "#", m.summary).splitlines() for m in (model, peer))
    for start in ("Data set", "Dependent", "Mean dep", "Pseudo R"):
        assert next(v for v in theirs if v.startswith(start)) in ours
    assert next(v for v in theirs if "Std.Error" in v) in ours
    assert next(v for v in theirs if v.split()[:1] == ["b"]) in ours
    # The header's values, and not only its layout.
    for line in peer.summary.splitlines():
        if line.startswith(("Dependent", "Mean dep", "S.D. dep")):
            assert line in model.summary
    assert model.output.columns.tolist() == peer.output.columns.tolist()


def test_small_coefficients_keep_their_digits():
    model = run(FITS["ml"], DATA.assign(a=DATA.a * 1e8))
    assert f"{model.betas[1, 0]:.3e}" in model.summary


def test_names_are_escaped():
    names = ["<b>50% & up_", r"\1 $x^2$ {y}"]
    model = run(FITS["ml"], DATA, name_x=names, latex=True)
    escaped = r"\textless{}b\textgreater{}50\% \& up\_ &"
    assert escaped in model.summary
    assert r"\textbackslash{}1 \$x\textasciicircum{}2\$ \{y\} &" in model.summary
    assert escaped in se.compare(model).to_latex()
    for shown in (model, se.compare(model)):
        assert "&lt;b&gt;50% &amp; up_" in shown._repr_html_()
    assert names[1] in run(FITS["ml"], DATA, name_x=names).summary


def test_results_with_functions_pickle():
    w = se.economic_weights(lattice(), DATA.z, kernel=lambda d: 1 / (1 + d))
    model = run(
        FITS["ehsar"],
        DATA,
        w,
        psi=lambda t, z: t[1] + t[0] * np.tanh(z),
        psi_start=[0, 0.2],
    )
    assert model.summary
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict(z=DATA.z + 1), model.predict(z=DATA.z + 1))
    assert copy.bootstrap(2, progress=False).rebuilt_w


def test_information_criteria_count_the_z_equation():
    model = run(FITS["ml"], DATA)
    assert model.aic == pytest.approx(2 * (5 + 5 + 1) - 2 * model.logll)
    assert model.schwarz == pytest.approx(np.log(144) * 11 - 2 * model.logll)
    assert run(FITS["copula_ml"], DATA).n_params == 5


def test_wald_test_forms():
    model = run(FITS["het"], DATA)
    matrix, values = np.array([[0, 1, 2, 0, 0, 0], [0, 0, 0, 0, 1, -1.0]]), [-1, 0.3]
    gap = matrix @ model.betas[:, 0] - values
    expected = gap @ np.linalg.solve(matrix @ model.vm @ matrix.T, gap)
    for test in (
        model.wald_test(matrix, values),
        model.wald_test("a + 2 * b = -1, rho = lam + 0.3"),
        model.wald_test(["a + 2*b", "W_y - lambda"], values),
    ):
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
    assert model.wald_test("b").pvalue == pytest.approx(
        model.z_stat[2][1], rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        ("c = 0", "Cannot read"),
        ("a b = 0", "Cannot read"),
        ("a = 0, 2 * a = 0", "follows from"),
        ([1, 0], "one column for each"),
    ],
)
def test_bad_restrictions(restriction, message):
    with pytest.raises(ValueError, match=message):
        run(FITS["2siv"], DATA).wald_test(restriction)


@pytest.mark.parametrize("method", ["spectral", "minmax", None])
def test_dividing_w_by_a_number_only_rescales_rho(method):
    raw = se.economic_weights(lattice(), DATA.z, kernel="exponential", normalize=None)
    w, data = se.normalize_weights(raw, method), table(raw, 1.0)
    model, plain = run(FITS["ml"], data, w), run(FITS["ml"], data, raw)
    assert_allclose(model.rho * full(w), plain.rho * full(raw), rtol=1e-6)
    assert f"W: {method or 'not'}" in model.summary


@every_model
def test_a_class_has_at_most_three_ancestors(fit):
    ancestors = type(run(fit, DATA)).__mro__[1:-1]
    assert len(ancestors) <= 3
    assert ancestors[-1] is se.SpatialResults
