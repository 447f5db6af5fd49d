"""Time the package beside its peers, and print the tables as Markdown."""

import argparse
import json
import os
import platform
import subprocess
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from libpysal.graph import Graph
from libpysal.weights import W

from spreg_endog import dgp

from . import data, fits

Rows = Iterator[list[str]]
LARGE = 316**2
LIKELIHOODS = ("ML_Endog_W", "Copula ML")
EVERY_CLASS = ("g2siv", "gmm", *LIKELIHOODS, "ML_EHSAR", "GS2SLS_Het", "GS2SLS_ManyIV")


def seconds(value: float | None) -> str:
    return "not installed" if value is None else f"{value:.3g} s"


def _with_w(problem: data.Problem) -> data.Problem:
    return replace(problem, w=data.as_w(problem.w))


def targets(_: Path | None) -> Rows:
    yield ["Work", "Ours", "Against", "Its time", "Result"]

    def row(work: str, ours: float, peer: str, theirs: float) -> list[str]:
        ratio = (
            f"{ours / theirs:.1f} LUs"
            if peer == "one LU"
            else f"{theirs / ours:.1f} times faster"
        )
        return [work, seconds(ours), peer, seconds(theirs), ratio]

    small = _with_w(data.simulate(data.queen(3600)))
    peer = fits.ml_lag(small)
    for name in LIKELIHOODS:
        yield row(f"{name}, 3,600", fits.ours(name, small), "spreg ML_Lag, LU", peer)
    w = data.queen(LARGE)
    large, lu = _with_w(data.simulate(w)), fits.one_lu(w)
    for name in LIKELIHOODS:
        yield row(f"{name}, 99,856", fits.ours(name, large), "one LU", lu)
    varying = replace(data.simulate(w, varying=True), w=large.w)
    yield row("ML_EHSAR, 99,856", fits.ours("ML_EHSAR", varying), "one LU", lu)
    dependent = _with_w(data.simulate(w, dependent=True))
    ours = fits.ours("ML_Endog_W with m", dependent)
    yield row("ML_Endog_W with m, 99,856", ours, "one LU", lu)
    ours = fits.ours("2siv", large, z_in_x=True)
    yield row("2siv, 99,856", ours, "spreg GM_Lag", fits.gm_lag(large))
    ours = fits.ours("GS2SLS_Het", large)
    yield row(
        "GS2SLS_Het, 99,856", ours, "spreg GM_Combo_Het", fits.gm_combo_het(large)
    )
    s = dgp.many_iv(seed=0)
    many = data.Problem(s.y, None, s.z, s.q, s.w)
    search, one = (
        fits.ours("GS2SLS_ManyIV", many, w_lags=10, select=v) for v in (True, False)
    )
    work, peer_name = "Selection, 10 lags by 10 columns, 490", "one corrected fit"
    yield [
        work,
        seconds(search),
        peer_name,
        seconds(one),
        f"{search / one:.1f} times as long",
    ]


def cases(folder: Path | None) -> Rows:
    names = ("ML_Endog_W", "ML_EHSAR", "g2siv", "GS2SLS_Het")
    yield ["Case", *names, "One LU", "R lagsarlm", "spreg ML_Lag, full"]
    lattice = data.queen(LARGE)
    problems: dict[str, tuple[Any, str | None]] = {
        "Queen, 3,600": (data.simulate(data.queen(3600)), "Matrix"),
        "Queen, 99,856": (data.simulate(lattice), "Matrix"),
        "The same, rho 0.95": (data.simulate(lattice, 0.95), "Matrix"),
        "The same, 100 dummies": (data.simulate(lattice, dummies=100), None),
        "Six nearest, 100,000": (data.simulate(data.nearest(100_000)), "LU"),
        "Full inverse distance, 3,000": (
            data.simulate(data.inverse_distance(3000)),
            None,
        ),
    }
    if folder is not None:
        problems["Lucas County houses, 25,357"] = (data.house(folder), "Matrix")
    for label, (p, method) in problems.items():
        row = [label, *(seconds(fits.ours(name, p)) for name in names)]
        row += [
            seconds(fits.one_lu(p.w)),
            seconds(fits.lagsarlm(p, method)) if method else "",
        ]
        yield [
            *row,
            seconds(fits.ml_lag(_with_w(p), "full")) if "Full" in label else "",
        ]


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
        seconds(fits.best(lambda: cold.sparse, 1e-9)),
    ]
    fresh = replace(p, w=Graph.from_sparse(p.w))
    first = fits.best(lambda: fits.OURS["2siv"](fresh, **fits.OFF).summary, 1e-9)
    yield ["Graph, first use", seconds(first)]


def _footprint(name: str, n: int, variant: str) -> list[Any]:
    command = [sys.executable, "-m", "benchmarks.footprint", name, str(n), variant]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    )


def million(_: Path | None) -> Rows:
    growth = "Fit time, memory: times those at 99,856"
    yield [
        "A million units",
        "Fit",
        "With summary",
        "Peak memory",
        "Approximation",
        growth,
    ]
    extra = [
        ("ML_Endog_W", "rho 0.95"),
        ("GS2SLS_Het", "libpysal W"),
        ("GS2SLS_Het", "HAC"),
        ("GS2SLS_ManyIV", "se=paper"),
        ("GS2SLS_ManyIV", "select"),
    ]
    for name, variant in [(name, "") for name in fits.OURS] + extra:
        fit, total, peak, added, approximate, converged = _footprint(
            name, 10**6, variant
        )
        row = [", ".join(filter(None, [name, variant])), seconds(fit), seconds(total)]
        row += [f"{peak:.2f} GiB", "yes" if approximate else "no", ""]
        if not converged:
            row[0] += " (no convergence)"
        if not variant and "ML" not in name:
            small = _footprint(name, LARGE, variant)
            row[-1] = f"{fit / small[0]:.0f}, {added / small[3]:.0f}"
        yield row


def ten_million(_: Path | None) -> Rows:
    growth = "With summary: times that at a million"
    yield ["Ten million units", "Fit", "With summary", "Peak memory", growth]
    for name in ("g2siv", "ML_Endog_W"):
        fit, total, peak, *_ = _footprint(name, 3163**2, "")
        ratio = total / _footprint(name, 10**6, "")[1]
        yield [name, seconds(fit), seconds(total), f"{peak:.1f} GiB", f"{ratio:.1f}"]


def networks(_: Path | None) -> Rows:
    sizes = (1_000, 3_000, 10_000, 30_000, 100_000, 300_000)
    yield ["Network", "Fit", *(f"{n:,}" for n in sizes), "Worst ratio to a larger size"]
    for kind, build in data.NETWORKS.items():
        weights = [build(n) for n in sizes]
        for name in EVERY_CLASS:
            problems = (data.simulate(w, varying=name == "ML_EHSAR") for w in weights)
            times = [fits.with_defaults(name, p) for p in problems]
            worst = max(a / b for a, b in combinations(times, 2))
            yield [kind, name, *(f"{t:.2f}" for t in times), f"{worst:.1f}"]


def panels(folder: Path | None) -> Rows:
    yield ["Work", "Ours", "Against", "Its time", "Result"]
    if folder is not None:
        panel, w = data.ncovr(folder)
        ours = fits.ours("ML_Endog_W", panel, absorb="unit")
        theirs = fits.ml_lag_fe(panel, w)
        work = "ncovr, 3,085 counties by 4 decades"
        yield [
            work,
            seconds(ours),
            "spreg ML_LagFE",
            seconds(theirs),
            f"{theirs / ours:.0f} times faster",
        ]
    large, cell = data.simulate(data.queen(LARGE)), np.arange(LARGE)
    groups = cell // 316 // 10 * 32 + cell % 316 // 10
    for name in ("ML_Endog_W", "ML_EHSAR", "g2siv", "GS2SLS_Het"):
        ours, plain = fits.ours(name, large, absorb=groups), fits.ours(name, large)
        work = f"{name}, 99,856 units in 1,024 groups"
        yield [
            work,
            seconds(ours),
            "no effects",
            seconds(plain),
            f"{ours / plain:.1f} times as long",
        ]
    for name in ("ML_Endog_W", "g2siv"):
        fit, total, peak, *_ = _footprint(name, LARGE, "panel")
        work = f"{name}, 99,856 units by 10 periods, a W a period"
        yield [
            work,
            seconds(fit),
            "",
            "",
            f"{seconds(total)} with summary; {peak:.2f} GiB",
        ]


def dynamics(_: Path | None) -> Rows:
    yield ["ML_Endog_W, 20 periods", "Time", "Result"]
    for option, (simulate, named) in fits.OVER_TIME.items():
        problem = simulate(55**2)
        ours = fits.ours("ML_Endog_W", problem, **named)
        ratio = ours / fits.ours("ML_Endog_W", problem, **fits.BOTH)
        yield [f"{option}, 3,025 units", seconds(ours), f"{ratio:.1f} static fits"]
        total, peak = _footprint("ML_Endog_W", 224**2, option)[1:3]
        yield [
            f"{option}, 50,176 units, with summary",
            seconds(total),
            f"{peak:.2f} GiB",
        ]


def options(_: Path | None) -> Rows:
    yield ["ML_Endog_W with its default summary", "Time", "Result"]
    w = data.queen(LARGE)
    plain, lu = data.simulate(w), fits.one_lu(w)
    clustered = {"robust": "cluster", "clusters": data.blocks(LARGE, 5)}
    alike = data.with_second(plain, data.alike(w, plain.z[:, 0]))
    network = data.with_second(plain, data.NETWORKS["random"](LARGE))
    for work, problem, named in (
        ("No option", plain, {}),
        ('robust="white"', plain, {"robust": "white"}),
        ("4,096 clusters", plain, clustered),
        ("Two matrices: borders, and likeness among them", alike, {}),
        ("Two matrices: borders, and a random network", network, {}),
        ("z_spline=4", plain, {"z_spline": 4}),
    ):
        ours = fits.with_defaults("ML_Endog_W", problem, **named)
        yield [f"{work}, 99,856", seconds(ours), f"{ours / lu:.1f} LUs"]
    total, peak = _footprint("ML_Endog_W", 10**6, "clustered")[1:3]
    yield ["40,000 clusters, a million", seconds(total), f"{peak:.2f} GiB"]


def profiles(_: Path | None) -> Rows:
    yield ["Profile interval of rho", "The fit", "The interval", "In fits"]
    for n in (400, 3600, LARGE):
        for name in ("ML_Endog_W", "ML_Endog_W with m", "ML_EHSAR"):
            p = data.simulate(
                data.queen(n), varying=name == "ML_EHSAR", dependent="with m" in name
            )
            models = []
            fit = fits.best(
                lambda p=p, name=name, models=models: models.append(fits.OURS[name](p)),
                2,
            )
            interval = fits.best(partial(models[0].profile_interval, "rho"), 2)
            yield [
                f"{name}, {n:,}",
                seconds(fit),
                seconds(interval),
                f"{interval / fit:.1f}",
            ]


def hardware() -> str:
    info, name = Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and "model name" in info.read_text():
        name = info.read_text().split("model name")[1].split(":")[1].splitlines()[0]
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scipy", "libpysal", "spreg")
    )
    machine = f"{name.strip()}, {os.cpu_count()} cores"
    return f"{machine}; Python {platform.python_version()}, {packages}."


TABLES = {
    "targets": targets,
    "cases": cases,
    "reading": reading,
    "million": million,
    "ten_million": ten_million,
    "networks": networks,
    "panels_speed": panels,
    "dynamics_speed": dynamics,
    "options": options,
    "profiles": profiles,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "tables", nargs="*", help=f"of {', '.join(TABLES)}; default all"
    )
    parser.add_argument(
        "--data", type=Path, help="a folder with the house and ncovr data and GAL files"
    )
    parser.add_argument("--output", type=Path, help="a folder for one file a table")
    given = parser.parse_args()
    if unknown := [name for name in given.tables if name not in TABLES]:
        parser.error(f"unknown tables {unknown}")
    warnings.simplefilter("ignore")
    texts = {"hardware": hardware() + "\n"}
    print(texts["hardware"])
    for name in given.tables or TABLES:
        texts[name] = ""
        for row in TABLES[name](given.data):
            line = f"| {' | '.join(row)} |\n"
            line += "" if texts[name] else "| --- " * len(row) + "|\n"
            print(line, end="", flush=True)
            texts[name] += line
        print()
    if given.output is not None:
        given.output.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            (given.output / f"{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
