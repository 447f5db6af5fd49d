"""This module measures the time and peak memory of one fit, in a process of its own."""

import json
import math
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from . import data
from .fits import OURS, OVER_TIME


class Run(NamedTuple):
    fit: float
    total: float
    peak: float
    converged: bool


def measure(name: str, n: int, variant: str) -> Run:
    """Measure a fit with its default summary, on the square lattice nearest to n."""
    n = round(math.sqrt(n)) ** 2
    command = [sys.executable, "-m", "benchmarks.footprint", name, str(n), variant]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    return Run(*json.loads(done.stdout))


def _peak() -> float:
    """Return the peak memory in GiB. On Linux getrusage would include the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def main(name: str, n: int, variant: str) -> None:
    warnings.simplefilter("ignore")
    many = name == "GS2SLS_ManyIV"
    rho = 0.95 if variant == "rho 0.95" else 0.5
    # One constant, and x and four columns of q at lags 0 to 4: 31 instruments.
    options = {
        "select": {"select": True},
        "se=paper": {"se": "paper"},
        "z_spline=4": {"z_spline": 4},
    }.get(variant, {})
    if variant == "10 periods":
        problem, options = data.panel(n, 10), {"absorb": ["unit", "period"]}
    elif variant in OVER_TIME:
        simulate, options = OVER_TIME[variant]
        problem = simulate(n)
    else:
        problem = data.simulate(
            data.queen(n),
            rho,
            n_q=4 if many else 2,
            varying=name == "ML_EHSAR",
            dependent="with m" in name,
        )
    if variant == "libpysal W":
        problem = replace(problem, w=data.as_w(problem.w))
    if variant == "HAC":
        options = {"robust": "hac", "gwk": data.kernel(n)}
    if variant == "clustered":
        options = {"robust": "cluster", "clusters": data.blocks(n, 5)}
    start = time.perf_counter()
    model = OURS[name](problem, progress=False, **options)
    fitted = time.perf_counter()
    str(model.summary)
    total = time.perf_counter() - start
    print(json.dumps(Run(fitted - start, total, _peak(), bool(model.converged))))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
