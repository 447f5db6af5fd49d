"""This module times a fit beside spreg, R and one factorisation."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from libpysal.graph import Graph
from libpysal.weights import W

from spreg_endog import dgp

from . import data, fits
from .rows import AGAINST, LARGE, LIKELIHOODS, Rows, against, seconds


def targets(folder: Path | None) -> Rows:
    yield AGAINST
    small = data.with_w(data.simulate(data.queen(3600)))
    peer = fits.ml_lag(small)
    for name in LIKELIHOODS:
        ours = fits.ours(name, small)
        yield against(f"{name}, 3,600", ours, "spreg ML_Lag, LU", peer)
    large = data.with_w(data.simulate(data.queen(LARGE)))
    ours = fits.ours("2siv", large, z_in_x=True)
    yield against("2siv, 99,856", ours, "spreg GM_Lag", fits.gm_lag(large))
    ours, peer = fits.ours("GS2SLS_Het", large), fits.gm_combo_het(large)
    yield against("GS2SLS_Het, 99,856", ours, "spreg GM_Combo_Het", peer)
    if folder is not None:
        panel, w = data.ncovr(folder)
        work = "ML_Endog_W, 3,085 counties by 4 decades"
        ours = fits.ours("ML_Endog_W", panel, absorb="unit")
        yield against(work, ours, "spreg ML_LagFE", fits.ml_lag_fe(panel, w))
    s = dgp.many_iv(seed=0)
    many = data.Problem(s.y, None, s.z, s.q, s.w)
    search, one = (
        fits.ours("GS2SLS_ManyIV", many, w_lags=10, select=v) for v in (True, False)
    )
    yield against("Selection, 10 lags by 10 columns, 490", search, "one fit", one)


def cases(folder: Path | None) -> Rows:
    names = ("ML_Endog_W", "ML_EHSAR", "g2siv", "GS2SLS_Het")
    yield ["Case", *names, "One LU", "R lagsarlm"]
    lattice = data.queen(LARGE)
    problems: dict[str, tuple[Any, str | None]] = {
        "Queen, 3,600": (data.simulate(data.queen(3600)), "Matrix"),
        "Queen, 99,856": (data.simulate(lattice), "Matrix"),
        "The same, rho 0.95": (data.simulate(lattice, 0.95), "Matrix"),
        "The same, 100 dummies": (data.simulate(lattice, dummies=100), None),
        "Six nearest, 100,000": (data.simulate(data.nearest(100_000)), "LU"),
        "Inverse distance, 3,000": (data.simulate(data.inverse_distance(3000)), None),
    }
    if folder is not None:
        problems["Lucas County houses, 25,357"] = (data.house(folder), "Matrix")
    for label, (p, method) in problems.items():
        row = [label, *(seconds(fits.ours(name, p)) for name in names)]
        row += [
            seconds(fits.one_lu(p.w)),
            seconds(fits.lagsarlm(p, method)) if method else "",
        ]
        yield row


def reading(_: Path | None) -> Rows:
    yield ["Weights passed to 2siv, 99,856 units", "Time"]
    p = data.simulate(data.queen(LARGE))
    w = data.as_w(p.w)
    for label, weights in (
        ("scipy sparse", p.w),
        ("W", w),
        ("Graph", Graph.from_sparse(p.w)),
    ):
        yield [label, seconds(fits.ours("2siv", replace(p, w=weights)))]
    cold = W(w.neighbors, w.weights, w.id_order, silence_warnings=True)
    yield ["W without its sparse form", seconds(fits.ours("2siv", replace(p, w=cold)))]
    yield [
        "(libpysal building that form)",
        seconds(fits.once(lambda: cold.sparse)),
    ]
    fresh = replace(p, w=Graph.from_sparse(p.w))
    first = fits.once(lambda: fits.OURS["2siv"](fresh, **fits.OFF).summary)
    yield ["Graph, first use", seconds(first)]
