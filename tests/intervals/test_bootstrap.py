import joblib
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, call, every_model, lattice, run, table


def draws(model, count=8, **options):
    return model.bootstrap(count, progress=False, **options)


@pytest.mark.slow
@every_model
def test_agrees_with_the_analytic_errors(fit):
    model = call(fit, dgp.ehsar(256, economic=True, seed=0))
    options = {} if model.lam is None else {"rebuild_w": False}
    table = draws(model, 60, **options).to_frame()
    # 60 draws give a standard deviation to 9%.
    assert_allclose(table.std_err, model.std_err, rtol=0.35)
    assert (abs(table.bias) < 0.6 * model.std_err).all()


@pytest.mark.slow
def test_same_draws_for_any_workers_and_on_dask():
    model = call(FITS["ml"], dgp.endog_w(100, seed=0))
    expected = draws(model, seed=3).draws
    assert_frame_equal(draws(model, seed=3, n_jobs=2).draws, expected, check_exact=True)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        Client(dashboard_address=None, **local) as client,
        joblib.parallel_config("dask"),
    ):
        assert_frame_equal(
            draws(model, seed=3, n_jobs=-1).draws, expected, check_exact=True
        )
        assert any(
            client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )
    assert not draws(model, seed=4).draws.equals(expected)


def test_w_is_rebuilt_from_each_new_z():
    sample, seen = dgp.endog_w(100, seed=0), []

    def rebuild(z):
        seen.append(z["z"])
        return se.economic_weights(lattice(10), z)

    model = call(FITS["2siv"], sample)
    own = draws(model)
    assert_allclose(draws(model, rebuild_w=rebuild).draws, own.draws)
    assert len({z.sum() for z in seen}) == 9
    assert not np.allclose(draws(model, rebuild_w=False).draws, own.draws)


def test_the_recipe_follows_the_order_of_the_data():
    ids = [f"u{i}" for i in range(144)]
    base = lattice()
    base.remap_ids(ids)
    data = table().set_axis(ids).sample(frac=1, random_state=0)
    model = run(FITS["2siv"], data, se.economic_weights(base, data[["z", "q1"]]))

    def rebuild(z):
        return se.economic_weights(base, z.assign(q1=data.q1))

    assert_allclose(draws(model).draws, draws(model, rebuild_w=rebuild).draws)


def test_does_not_guess_how_w_was_made():
    data = table()
    with pytest.raises(ValueError, match="rebuild_w=False"):
        draws(run(FITS["ml"], data))
    with pytest.raises(ValueError, match="on this z"):
        draws(run(FITS["ehsar"], data, se.economic_weights(lattice(), np.exp(data.z))))
    w = se.economic_weights(lattice(), data.z, normalize="minmax")
    w.transform = "r"
    with pytest.raises(ValueError, match="transformed afterwards"):
        draws(run(FITS["ml"], data, w))
    assert not draws(run(FITS["ehsar"], data), 2).rebuilt_w


def test_wild_draws_keep_the_heteroskedasticity():
    model = call(
        FITS["2siv"],
        dgp.endog_w(900, corr=0.2, errors="heteroskedastic", seed=0),
        robust="white",
    )
    wild, pooled = draws(model, 200), draws(model, 200, wild=False)
    assert wild.wild
    assert wild.std_err[1] == pytest.approx(model.std_err[1], rel=0.15)
    assert pooled.std_err[1] < 0.85 * model.std_err[1]


def test_failed_draws_are_counted(capsys):
    sample = dgp.endog_w(100, seed=0)

    def fragile(z):
        if z["z"].mean() > sample.z["z"].mean():
            raise ValueError("too rich")
        return se.economic_weights(lattice(10), z)

    with pytest.warns(se.BootstrapWarning, match="too rich"):
        result = call(FITS["2siv"], sample).bootstrap(
            20, rebuild_w=fragile, impacts=True
        )
    assert 0 < result.n_failed == result.failures["too rich"] == 20 - len(result.draws)
    assert "20/20" in capsys.readouterr().err
    assert_allclose(result.draws.x_total, result.draws.x / (1 - result.draws.W_y))
