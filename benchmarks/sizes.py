"""This module measures how time and memory grow with the number of units."""

from itertools import combinations
from pathlib import Path

from . import data, fits, footprint
from .rows import LARGE, LIKELIHOODS, Rows, seconds

EVERY_CLASS = ("g2siv", "gmm", *LIKELIHOODS, "ML_EHSAR", "GS2SLS_Het", "GS2SLS_ManyIV")


def _growth(name: str, n: int, variant: str, *, compare: bool) -> list[str]:
    """Return one run's row. `compare` adds its time over that of a tenth of n."""
    run = footprint.measure(name, n, variant)
    label = ", ".join(filter(None, [name, variant]))
    label += "" if run.converged else " (no convergence)"
    ratio = ""
    if compare:
        ratio = f"{run.total / footprint.measure(name, n // 10, variant).total:.0f}"
    return [label, seconds(run.fit), seconds(run.total), f"{run.peak:.1f} GiB", ratio]


GROWTH = ["Fit", "With summary", "Peak memory", "Times a tenth of the rows"]


def million(_: Path | None) -> Rows:
    yield ["A million rows", *GROWTH]
    for name in fits.OURS:
        yield _growth(name, 10**6, "", compare=True)
    for variant in ("clustered", "z_spline=4", "rho 0.95"):
        yield _growth("ML_Endog_W", 10**6, variant, compare=True)
    for name in ("ML_Endog_W", "g2siv"):
        yield _growth(name, LARGE, "10 periods", compare=True)
    for variant in fits.OVER_TIME:
        yield _growth("ML_Endog_W", 224**2, variant, compare=True)
    yield _growth("GS2SLS_Het", 10**6, "libpysal W", compare=False)
    yield _growth("GS2SLS_Het", 10**6, "HAC", compare=True)
    for variant in ("se=paper", "select"):
        yield _growth("GS2SLS_ManyIV", 10**6, variant, compare=False)


def ten_million(_: Path | None) -> Rows:
    yield ["Ten million rows", *GROWTH]
    for name in ("g2siv", "ML_Endog_W"):
        yield _growth(name, 10**7, "", compare=True)


def networks(_: Path | None) -> Rows:
    sizes = (1_000, 3_000, 10_000, 30_000, 100_000, 300_000)
    yield ["Network", "Fit", *(f"{n:,}" for n in sizes), "Worst ratio to a larger size"]
    for kind, build in data.NETWORKS.items():
        weights = [build(n) for n in sizes]
        for name in EVERY_CLASS:
            problems = (data.simulate(w, varying=name == "ML_EHSAR") for w in weights)
            times = [fits.with_defaults(name, p, budget=1) for p in problems]
            worst = max(a / b for a, b in combinations(times, 2))
            yield [kind, name, *(f"{t:.2f}" for t in times), f"{worst:.1f}"]
