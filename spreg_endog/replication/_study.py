"""This module runs Monte Carlo studies, and prints their tables as Markdown."""

import sys
import tomllib
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import resources

import numpy as np
import pandas as pd

from .. import MonteCarloResult, monte_carlo
from ..dgp import Sample
from ..dgp._monte_carlo import Estimators

# A row of a table maps the columns' titles to the cells' texts.
TableRow = dict[str, str]
# A paper's published figures are listed by estimator, and then by parameter.
Figures = dict[str, dict[str, list[float]]]


def _beside(ours: float, error: float, theirs: float, digits: int = 4) -> str:
    """Return the paper's figure, in bold if it is three simulation errors from ours."""
    text = f"{theirs:.{digits}f}"
    # Both figures carry simulation error, and the paper's is rounded.
    far = abs(ours - theirs) > 3 * np.sqrt(2) * error + 0.5 * 10**-digits
    return f"**{text}**" if far else text


def bold_coverage(value: float) -> str:
    """Return the coverage of a 95% interval, in bold if it is outside 93% to 97%."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if 0.93 <= round(value, 3) <= 0.97 else f"**{value:.3f}**"


def bold_size(value: float) -> str:
    """Return the size of a test at 5%, in bold if it is outside 3% to 7%."""
    return f"{value:.3f}" if 0.03 <= round(value, 3) <= 0.07 else f"**{value:.3f}**"


def moments(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield each estimate's mean, standard deviation and coverage, and the paper's."""
    for (estimator, name), r in result.to_frame().iterrows():
        theirs = paper.get(estimator, {}).get(name)
        if np.isnan(r["truth"]):
            continue
        row = {"Estimator": estimator, "Parameter": name, "True": f"{r['truth']:.3g}"}
        row["Mean"] = f"{r['mean']:.4f} ({r['mean_mc']:.4f})"
        row["Paper"] = _beside(r["mean"], r["mean_mc"], theirs[0]) if theirs else ""
        row["SD"] = f"{r['sd']:.4f} ({r['sd_mc']:.4f})"
        row["Paper's SD"] = _beside(r["sd"], r["sd_mc"], theirs[1]) if theirs else ""
        row |= {
            "Mean standard error": f"{r['mean_se']:.4f}",
            "Coverage": bold_coverage(r["coverage"]),
        }
        row["Paper's coverage"] = ""
        if theirs and len(theirs) > 2:
            row["Paper's coverage"] = _beside(
                r["coverage"], r["coverage_mc"], theirs[2], 3
            )
        yield row


def quantiles(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield Jin and Lee's measures, which exist even if the estimator has no moments.

    They are the median bias, and DQ: the distance from the first decile to the ninth.
    """
    frame = result.to_frame()
    for key, group in result.draws.groupby(["estimator", "parameter"], sort=False):
        if (theirs := paper.get(key[0].split(",")[0], {}).get(key[1])) is None:
            continue
        draws, row = (
            group["estimate"].to_numpy(),
            {"Estimator": key[0], "Parameter": key[1]},
        )
        if key[1] in ("w_lags", "n_q"):
            ours = [np.bincount(draws.astype(int)).argmax()]
            ours += np.quantile(draws, [0.1, 0.5, 0.9], method="inverted_cdf").tolist()
            row["Choices"] = " ".join(f"{v:.0f}" for v in ours)
            yield row | {"Paper's choices": " ".join(map(str, theirs))}
            continue
        again = np.random.default_rng(0).choice(draws, (200, len(draws)))
        low, middle, high = np.quantile(again, [0.1, 0.5, 0.9], axis=1)
        r = frame.loc[key]
        row["Median bias"] = f"{r['median_bias']:.3f} ({middle.std():.3f})"
        row["Paper"] = _beside(r["median_bias"], middle.std(), theirs[0], 3)
        row["DQ"] = f"{r['dq']:.3f} ({(high - low).std():.3f})"
        row["Paper's DQ"] = _beside(r["dq"], (high - low).std(), theirs[1], 3)
        yield row | {
            "Coverage": f"{r['coverage']:.3f}",
            "Paper's coverage": f"{theirs[2]:.3f}",
        }


def size_table(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield the size of each test, from estimates that are 1 where it rejects."""
    for (estimator, name), r in result.to_frame().iterrows():
        yield {"Estimator": estimator, "Test": name, "Size": bold_size(r["mean"])}


def event_rates(
    event: str, rate: str, result: MonteCarloResult, paper: Figures
) -> Iterable[TableRow]:
    """Yield how often each event happened. `event` and `rate` are columns' titles."""
    for (estimator, name), r in result.to_frame().iterrows():
        yield {"Estimator": estimator, event: name, rate: f"{r['mean']:.3f}"}


@dataclass(frozen=True)
class Study:
    """A study applies several estimators to the same simulated samples.

    `title` seeds the draws, and is the key of any published figures in papers.toml.
    `table` turns the results into rows. `share` multiplies the number of replications,
    so that a costly study takes fewer and a noisy one more. It takes at least `least`,
    since a table needs some sample on which each estimator does not fail.
    """

    title: str
    simulate: Callable[..., Sample]
    estimators: Estimators
    table: Callable[[MonteCarloResult, Figures], Iterable[TableRow]] = moments
    share: float = 1.0
    least: int = 2


def _markdown(rows: list[TableRow]) -> str:
    """Return the rows as a Markdown table, without the columns that are empty."""
    frame = pd.DataFrame(rows).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run(studies: Iterable[Study], replications: int, seed: int, jobs: int) -> str:
    """Run the studies, and return a section of Markdown for each."""
    figures = tomllib.loads(
        resources.files(__package__).joinpath("papers.toml").read_text("utf-8")
    )
    sections = []
    for study in studies:
        print(f"  {study.title}", file=sys.stderr)
        count = max(study.least, round(replications * study.share))
        # Each study has its own stream, so adding one leaves the others alone.
        stream = seed * 2**32 + zlib.crc32(study.title.encode())
        result = monte_carlo(
            study.simulate,
            study.estimators,
            count,
            seed=stream,
            n_jobs=jobs,
            progress=sys.stderr.isatty(),
        )
        failed = [
            f"{name} {sum(f.values())}" for name, f in result.failures.items() if f
        ]
        rows = list(study.table(result, figures.get(study.title, {})))
        sections.append(
            f"## {study.title}\n\n{count} samples; failed fits: "
            f"{', '.join(failed) or 'none'}.\n\n{_markdown(rows)}"
        )
    return "\n".join(sections)
