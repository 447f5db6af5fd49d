"""This module repeats random tasks, with the same result for any number of workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from .._base.threads import no_warnings, single_thread
from .._base.thresholds import Thresholds, thresholds, using_thresholds
from .line import can_redraw, log, watched

S = TypeVar("S")
T = TypeVar("T")


@contextmanager
def as_a_worker() -> Iterator[None]:
    """Run a block on one BLAS thread, with no warnings and no line of progress."""
    # The number of BLAS threads would otherwise change the last digits.
    with single_thread(), no_warnings(), watched("", False):
        yield


def _under(given: Thresholds, work: Callable[[S], T], item: S) -> T:
    """Do the work under the caller's thresholds, which a worker does not inherit."""
    with using_thresholds(**vars(given)):
        return work(item)


def in_rounds(
    work: Callable[[S], T],
    items: Sequence[S],
    n_jobs: int | None,
    done: Callable[[T], object],
) -> list[T]:
    """Return `work` of each item, in order, computed by `n_jobs` joblib workers.

    `done` is called with each result as soon as its round of items ends.
    """
    workers = effective_n_jobs(n_jobs)
    # The work goes in rounds, since not every joblib backend can yield early results.
    per_round = 2 * workers if workers > 1 else 1
    results: list[T] = []
    task = delayed(partial(_under, thresholds(), work))
    # The settings are made here too, so that worker threads leave them alone.
    with single_thread(), no_warnings(), Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(items), per_round):
            calls = map(task, items[start : start + per_round])
            for result in parallel(calls):
                results.append(result)
                done(result)
    return results


def _batch(
    task: Callable[[np.random.Generator], T], seeds: list[np.random.SeedSequence]
) -> list[T]:
    with as_a_worker():
        return [task(np.random.default_rng(seed)) for seed in seeds]


@contextmanager
def progress_bar(count: int, label: str | None) -> Iterator[tqdm]:
    """Yield a progress bar, which stays hidden if there is no `label`.

    A log file gets one line in its place, when the work is done.
    """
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
    """Run `task` on `count` random generators. A `label` turns on the progress bar."""
    seeds = np.random.SeedSequence(seed).spawn(count)
    workers = effective_n_jobs(n_jobs)
    size = int(np.clip(count // (10 * workers), 1, 25))
    batches = [seeds[start : start + size] for start in range(0, count, size)]
    with progress_bar(count, label) as bar:
        results = in_rounds(
            partial(_batch, task), batches, n_jobs, lambda batch: bar.update(len(batch))
        )
    return [result for batch in results for result in batch]
