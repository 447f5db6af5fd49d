"""This module times a fit with its default summary, under the common options."""

from dataclasses import replace
from pathlib import Path

import spreg_endog as se

from . import data, fits
from .rows import AGAINST, LARGE, Rows, against


def options(_: Path | None) -> Rows:
    yield AGAINST
    w = data.queen(LARGE)
    plain, lu = data.simulate(w), fits.one_lu(w)
    dependent = data.simulate(w, dependent=True)
    alike = data.with_second(plain, data.alike(w, plain.z[:, 0]))
    network = data.with_second(plain, data.NETWORKS["random"](LARGE))
    clusters = {"robust": "cluster", "clusters": data.blocks(LARGE, 5)}
    groups = {"absorb": data.blocks(LARGE, 10)}
    for work, problem, named in (
        ("ML_Endog_W", plain, {}),
        ('with robust="white"', plain, {"robust": "white"}),
        ("with 4,096 clusters", plain, clusters),
        ("with z_spline=4", plain, {"z_spline": 4}),
        ("with slx_lags=1", plain, {"slx_lags": 1}),
        ("with 1,024 absorbed groups", plain, groups),
        ("with m", dependent, {"m": "links"}),
        ("with m and 1,024 absorbed groups", dependent, {"m": "links"} | groups),
        ("with a second W on the same links", alike, {}),
        ("with a second W, a random network", network, {}),
    ):
        ours = fits.with_defaults("ML_Endog_W", problem, **named)
        yield against(work, ours, "one LU", lu)
    yield against("Copula ML", fits.with_defaults("Copula ML", plain), "one LU", lu)
    ours = fits.with_defaults("ML_EHSAR", data.simulate(w, varying=True))
    yield against("ML_EHSAR", ours, "one LU", lu)

    for name in ("ML_EHSAR", "g2siv", "GS2SLS_Het"):
        ours, without = (fits.with_defaults(name, plain, **o) for o in (groups, {}))
        yield against(f"{name}, 1,024 absorbed groups", ours, "no effects", without)
    high, low = (fits.with_defaults("g2siv", data.simulate(w, r)) for r in (0.95, 0.4))
    yield against("g2siv at rho 0.95", high, "at rho 0.4", low)
    many = data.simulate(w, n_q=10)
    ours, het = (fits.with_defaults(c, many) for c in ("GS2SLS_ManyIV", "GS2SLS_Het"))
    yield against("GS2SLS_ManyIV, ten columns of q", ours, "GS2SLS_Het", het)


def dynamics(_: Path | None) -> Rows:
    yield AGAINST
    for name in ("ML_Endog_W", "g2siv"):
        for option, (simulate, named) in fits.OVER_TIME.items():
            problem = simulate(55**2)
            ours = fits.with_defaults(name, problem, **named)
            static = fits.with_defaults(name, problem, **fits.BOTH)
            yield against(f"{name}, {option}", ours, "the static fit", static)


def all_pairs(_: Path | None) -> Rows:
    yield AGAINST
    problem = data.all_pairs(55**2)
    lu = fits.one_dense_lu(problem.w)
    times = {
        name: fits.with_defaults(name, problem)
        for name in ("ML_Endog_W", "ML_EHSAR", "g2siv", "GS2SLS_Het")
    }
    for name, ours in times.items():
        yield against(name, ours, "one dense LU", lu)
    built = replace(problem, w=se.economic_weights(None, problem.z, floor=0.1))
    ours, peer = fits.with_defaults("ML_Endog_W", built), fits.ml_lag(built, "full")
    yield against("ML_Endog_W, from a libpysal W", ours, "spreg ML_Lag, full", peer)
