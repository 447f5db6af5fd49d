"""This module runs a Monte Carlo study, with a seed and in parallel."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import critical_value
from .._progress.repeat import repeat
from .._report.comparison.compared_fits import coefficients_of
from ._sample import Sample

Estimators = Mapping[str, Callable[[Sample], Any]]


@dataclass(frozen=True, repr=False)
class MonteCarloResult:
    """This result holds the estimates from every sample of :func:`monte_carlo`.

    Attributes
    ----------
    draws : DataFrame
        Columns ``estimator, parameter, replication, estimate, std_err, truth, df``.
        ``df`` is Student's degrees of freedom, or infinite for the normal.
    failures : dict
        For each estimator, the number of samples by cause of failure: an error,
        or no convergence. They are left out of `draws`.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp, monte_carlo
    >>> fit = {"g2siv": lambda s: GM_Endog_W(s.y, s.x, s.z, s.w)}
    >>> monte_carlo(dgp.endog_w, fit, 5, progress=False).failures
    {'g2siv': {}}
    """

    draws: pd.DataFrame
    failures: dict[str, dict[str, int]]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the draws by estimator and parameter.

        Parameters
        ----------
        level : float
            The level of the intervals whose coverage is counted. An interval whose
            standard error is NaN does not cover.

        Returns
        -------
        DataFrame
            ``truth, mean, bias, sd, mean_se, coverage``; the robust
            ``median_bias``, ``mad`` (about the median) and ``dq`` (from the first
            to the ninth decile); the simulation errors ``mean_mc, sd_mc,
            coverage_mc``; and the counts ``n`` and ``failed``.
        """
        rows = {}
        for key, group in self.draws.groupby(["estimator", "parameter"], sort=False):
            estimate, error, n = group["estimate"], group["std_err"], len(group)
            miss, sd = estimate - group["truth"], estimate.std()
            coverage = np.nan
            if miss.notna().any() and error.notna().any():
                critical = critical_value(level, group.get("df"))
                coverage = (miss.abs() <= critical * error).mean()
            squares = (estimate - estimate.mean()) ** 2
            rows[key] = {
                "truth": group["truth"].mean(),
                "mean": estimate.mean(),
                "bias": miss.mean(),
                "sd": sd,
                "mean_se": error.mean(),
                "coverage": coverage,
                "median_bias": miss.dropna().median(),
                "mad": (estimate - estimate.median()).abs().median(),
                "dq": estimate.quantile(0.9) - estimate.quantile(0.1),
                "mean_mc": sd / np.sqrt(n),
                "sd_mc": squares.std() / (2 * sd * np.sqrt(n)) if sd else 0.0,
                "coverage_mc": np.sqrt(coverage * (1 - coverage) / n),
                "n": n,
                "failed": sum(self.failures[str(key[0])].values()),
            }
        frame = pd.DataFrame.from_dict(rows, orient="index")
        return frame.rename_axis(["estimator", "parameter"])

    def __repr__(self) -> str:
        columns = ["truth", "mean", "bias", "sd", "mean_se", "coverage", "failed"]
        return self.to_frame()[columns].round(4).to_string()


def with_df(model: Any) -> pd.DataFrame:
    """Return a model's coefficient table, with its intervals' degrees of freedom."""
    df = getattr(model, "df_t", None)
    return coefficients_of(model).assign(df=np.inf if df is None else df)


def _rows(result: Any, truth: pd.Series) -> list[tuple[Any, ...]] | str:
    """Return one estimator's rows of `draws`, or else the cause of its failure."""
    if not isinstance(result, pd.DataFrame):
        if not getattr(result, "converged", True):
            return "No convergence."
        tables = [with_df(result)]
        if getattr(getattr(result, "_fit", None), "implied", None) is not None:
            tables.append(result.error_moments())
        result = pd.concat(tables)
    known = result["truth"] if "truth" in result else truth.reindex(result.index)
    errors = result["std_err"] if "std_err" in result else np.full(len(result), np.nan)
    df = result["df"].fillna(np.inf) if "df" in result else np.full(len(result), np.inf)
    return list(zip(result.index, result["estimate"], errors, known, df, strict=True))


def _replication(
    simulate: Callable[..., Sample], estimators: Estimators, rng: np.random.Generator
) -> list[Any]:
    """Draw one sample, and return each estimator's rows or the cause of its failure."""
    sample, out = simulate(seed=rng), []
    for estimator in estimators.values():
        try:
            out.append(_rows(estimator(sample), sample.truth))
        except Exception as error:  # spreg raises plain ones; all are counted.
            out.append(str(error))
    return out


def monte_carlo(
    simulate: Callable[..., Sample],
    estimators: Estimators,
    replications: int = 1000,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> MonteCarloResult:
    """Fit each estimator to the same simulated samples.

    Parameters
    ----------
    simulate : callable
        Takes ``seed=`` and returns a :class:`dgp.Sample`: a function of
        :mod:`spreg_endog.dgp`, or a ``functools.partial`` of one.
    estimators : mapping of str to callable
        Each takes a sample and returns a fitted model, ours or spreg's. Or it
        returns a DataFrame with a column ``estimate``, and ``std_err``, ``truth``
        and ``df`` if it has them. True values are otherwise matched by name.
    replications : int
    seed : int
        The result does not depend on the number of workers.
    n_jobs : int, optional
        The number of workers, as in joblib.
    progress : bool
        Show a progress bar.

    Returns
    -------
    MonteCarloResult

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp, monte_carlo
    >>> fit = {"2siv": lambda s: GM_Endog_W(s.y, s.x, s.z, s.w, method="2siv")}
    >>> table = monte_carlo(dgp.endog_w, fit, 40, progress=False).to_frame()
    >>> bool(abs(table.loc[("2siv", "W_y"), "bias"]) < 0.03)
    True
    """
    results = repeat(
        partial(_replication, simulate, estimators),
        options.count("replications", replications, 2),
        options.count("seed", seed, 0),
        n_jobs,
        "Monte Carlo" if progress else None,
    )
    records, failures = [], {}
    for name, outcomes in zip(
        map(str, estimators), zip(*results, strict=True), strict=True
    ):
        failures[name] = dict(Counter(o for o in outcomes if isinstance(o, str)))
        if sum(failures[name].values()) == replications:
            raise ValueError(f"{name} failed on every sample: {outcomes[0]}")
        for j, rows in enumerate(outcomes):
            if not isinstance(rows, str):
                records += [(name, row[0], j, *row[1:]) for row in rows]
    columns = ["estimator", "parameter", "replication", "estimate", "std_err", "truth"]
    return MonteCarloResult(pd.DataFrame(records, columns=[*columns, "df"]), failures)
