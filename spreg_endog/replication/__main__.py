"""Rerun the papers' Monte Carlo tables, and print ours beside theirs as Markdown."""

import argparse
import sys
from pathlib import Path

from . import (
    _checks,
    _clusters,
    _dependent,
    _gs2sls,
    _impacts,
    _over_time,
    _panels,
    _papers,
    _recommended,
    _referees,
    _rivals,
    _robust_errors,
    _scenarios,
    _weak_instruments,
)
from ._study import run

_GROUPS = {
    "endog_w": _papers.endog_w,
    "copula": _papers.copula,
    "ehsar": _papers.ehsar,
    "het": _papers.heteroskedastic,
    "many_iv": _papers.many_iv,
    "planted": _recommended.planted,
    "planted_durbin": _recommended.planted_durbin,
    "recommended": _recommended.recommended,
    "dependent": _dependent.dependent,
    "dependent_others": _dependent.dependent_others,
    "weak": _weak_instruments.weak,
    "instrumented": _dependent.instrumented,
    "panels": _panels.panels,
    "several": _robust_errors.several,
    "robust": _robust_errors.robust,
    "robust_others": _robust_errors.robust_others,
    "clusters": _clusters.clusters,
    "gs2sls": _gs2sls.gs2sls,
    "over_time": _over_time.over_time,
    "dynamics": _panels.dynamics,
    "rivals": _rivals.rivals,
    "control_form": _rivals.control_form,
    "referees": _referees.referees,
    "impacts": _checks.impacts,
    "scenarios": _scenarios.scenarios,
    "sizes": _checks.sizes,
    "marginal": _impacts.marginal,
    "borrowed": _checks.borrowed,
    "bootstrap": _checks.bootstrap,
}


def main(arguments: list[str] | None = None) -> None:
    """Run the groups of studies named on the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m spreg_endog.replication", description=__doc__
    )
    parser.add_argument(
        "groups", nargs="*", help=f"of {', '.join(_GROUPS)}; default all"
    )
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--jobs", type=int, default=-1, help="workers; default all cores"
    )
    parser.add_argument("--output", type=Path, help="a folder for one file a group")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.groups if name not in _GROUPS]:
        parser.error(f"unknown groups {unknown}; choose from {list(_GROUPS)}")
    if given.replications < 2:
        parser.error("--replications must be 2 or more")
    for name in given.groups or _GROUPS:
        print(f"{name}:", file=sys.stderr)
        text = run(_GROUPS[name](), given.replications, given.seed, given.jobs)
        if given.output is None:
            print(text)
        else:
            given.output.mkdir(parents=True, exist_ok=True)
            (given.output / f"{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
