"""Read the tables in docs/results, and the manual's tables that quote them."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
LINK = re.compile(r'\(results/(\w+\.md)#([\w-]+) "(.*?)"\)')


def table_rows(text):
    """Each row of each table, as a dictionary by the column's heading."""
    for table in re.findall(r"(?:^\|.*\n)+", text + "\n", re.M):
        head, _, *rows = (
            [cell.strip() for cell in line.split("|")[1:-1]]
            for line in table.splitlines()
        )
        for row in rows:
            yield dict(zip(head, row, strict=True))


def anchor(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def source_row(file, study, estimator, parameter=None):
    """The title of the study with this anchor, and one of its rows."""
    sections = (DOCS / "results" / file).read_text("utf-8").split("## ")[1:]
    by_title = dict(section.split("\n", 1) for section in sections)
    (title,) = (title for title in by_title if anchor(title) == study)
    (row,) = (
        row
        for row in table_rows(by_title[title])
        if (row["Estimator"], row.get("Parameter")) == (estimator, parameter)
    )
    return title, row


def number(cell):
    """The cell's first figure, without its emphasis or its standard error."""
    return float(cell.split()[0].strip("*"))


def rounds_to(value, shown):
    decimals = len(shown.strip("*").partition(".")[2])
    return abs(value - number(shown)) <= 0.5 * 10**-decimals + 1e-12
