"""This command runs many draws, prints what they find, and fails if they find any."""

import argparse
import re
import sys
import textwrap
from collections import Counter, defaultdict

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from .choices import SINCE_0_4
from .draw import make_draw
from .run import run_draw


def _run(number):
    # The matrices are small, and threads would only slow them down.
    with threadpool_limits(1):
        return run_draw(make_draw(number))


def _print_findings(report):
    number = report.draw.number
    lines = [*map(str, report.findings), str(report.draw)]
    lines.append(f"replay: python -m tests.combinations --first {number} --draws 1")
    print(f"Draw {number}\n" + textwrap.indent("\n".join(lines), "    "), flush=True)


def _print_totals(reports):
    groups = defaultdict(dict)
    for report in reports:
        for finding in report.findings:
            # An error is known by its line, and any other finding by its call.
            line = re.search(r"at (\S+\.py:\d+)", finding.detail)
            place = line[1] if line else finding.call
            groups[finding.kind, place][report.draw.number] = None
    for (kind, place), numbers in sorted(groups.items()):
        print(f"{kind}, {place}: draws {', '.join(map(str, numbers))}")
    n = len(reports)
    slowest = sorted(reports, key=lambda report: -report.seconds)[:3]
    times = (f"{report.draw.number} ({report.seconds:.1f} s)" for report in slowest)
    print(f"The slowest were {', '.join(times)}.")
    compared = Counter(kind for report in reports for kind in report.compared)
    print(
        f"Draws: {n}. Fitted: {sum(r.fitted for r in reports) / n:.1%}. "
        f"With findings: {sum(bool(r.findings) for r in reports)}. "
        f"CPU seconds a draw: {sum(r.seconds for r in reports) / n:.2f}.\n"
        f"Pairs of fits compared: {dict(compared.most_common())}"
    )


def main(arguments=None):
    """Run the draws that the command line asks for, and return the exit status."""
    parser = argparse.ArgumentParser(
        "python -m tests.combinations", description=__doc__
    )
    parser.add_argument(
        "--first", type=int, default=SINCE_0_4, help="the first draw's number"
    )
    parser.add_argument("--draws", type=int, default=2000, help="how many to run")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    parser.add_argument("--only", type=int, nargs="+", help="run just these draws")
    parser.add_argument("--refusals", action="store_true", help="print refused fits")
    asked = parser.parse_args(arguments)
    numbers = asked.only or range(asked.first, asked.first + asked.draws)
    reports = []
    workers = Parallel(asked.jobs, return_as="generator")
    try:
        for report in workers(map(delayed(_run), numbers)):
            reports.append(report)
            if report.findings:
                _print_findings(report)
            if asked.refusals and report.refusal:
                print(f"Draw {report.draw.number} was refused: {report.refusal}")
    finally:
        # A run that is interrupted still says what it has found.
        if reports:
            _print_totals(reports)
    return int(any(report.findings for report in reports))


if __name__ == "__main__":
    sys.exit(main())
