"""Time the package beside its peers, and print the tables as Markdown."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

from . import afterwards, options, peers, sizes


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
    "targets": peers.targets,
    "cases": peers.cases,
    "reading": peers.reading,
    "options": options.options,
    "dynamics_speed": options.dynamics,
    "all_pairs": options.all_pairs,
    "small": afterwards.small,
    "afterwards": afterwards.afterwards,
    "profiles": afterwards.profiles,
    "million": sizes.million,
    "ten_million": sizes.ten_million,
    "networks": sizes.networks,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "tables", nargs="*", help=f"of {', '.join(TABLES)}; default all"
    )
    parser.add_argument(
        "--data", type=Path, help="a folder with the house, ncovr and cigar data"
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
