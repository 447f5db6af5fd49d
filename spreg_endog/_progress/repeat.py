"""Seeded repetitions on joblib, with the same result for any number of workers."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from .._base.threads import Shared, single_thread
from .line import can_redraw, log, watched

T = TypeVar("T")
quiet = Shared(lambda: warnings.catch_warnings(action="ignore"))


def _batch(
    task: Callable[[np.random.Generator], T], seeds: list[np.random.SeedSequence]
) -> list[T]:
    # The number of BLAS threads would otherwise reach the last digits.
    with single_thread(), quiet(), watched("", False):
        return [task(np.random.default_rng(seed)) for seed in seeds]


@contextmanager
def progress_bar(count: int, label: str | None) -> Iterator[tqdm]:
    """A progress bar. A log gets one line in its place, once the work is done."""
    began = time.monotonic()
    drawn = label is not None and can_redraw()
    with tqdm(total=count, desc=label, disable=not drawn) as bar:
        yield bar
    if label is not None and not drawn:
        spent = tqdm.format_interval(time.monotonic() - began)
        log(f"{label}: {count}/{count} [{spent}]")


def repeat(
    task: Callable[[np.random.Generator], T],
    count: int,
    seed: int,
    n_jobs: int | None,
    label: str | None,
) -> list[T]:
    """Run `task` on `count` random streams; a `label` turns on the progress bar."""
    seeds = np.random.SeedSequence(seed).spawn(count)
    workers = effective_n_jobs(n_jobs)
    size = int(np.clip(count // (10 * workers), 1, 25))
    batches = [seeds[start : start + size] for start in range(0, count, size)]
    out: list[T] = []
    # In rounds, since not every joblib backend can yield results as they finish.
    per_round = 2 * workers if workers > 1 else 1
    with (
        # Held here too, so that worker threads leave the process's settings alone.
        single_thread(),
        quiet(),
        Parallel(n_jobs=n_jobs) as parallel,
        progress_bar(count, label) as bar,
    ):
        for start in range(0, len(batches), per_round):
            calls = (
                delayed(_batch)(task, b) for b in batches[start : start + per_round]
            )
            for results in parallel(calls):
                out += results
                bar.update(len(results))
    return out
