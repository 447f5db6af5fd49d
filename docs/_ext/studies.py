"""Make a page of each study in results/, headed by its notes in results/README.md."""

import re
from pathlib import Path

from sphinx.application import Sphinx

NOTES = re.compile(
    r"^## \[(?P<title>[^\n]*)\]\((?P<group>\w+)\.md\)\n(?P<text>.*?)(?=^## |\Z)",
    re.M | re.S,
)


def add_heading(app: Sphinx, docname: str, source: list[str]) -> None:
    folder, _, group = docname.partition("/")
    if folder != "results":
        return
    readme = Path(app.srcdir, "results", "README.md")
    app.env.note_dependency(readme)
    notes = {
        found["group"]: found for found in NOTES.finditer(readme.read_text("utf-8"))
    }
    plain = {"title": group.replace("_", " ").capitalize(), "text": ""}
    heading = notes.get(group, plain)
    source[0] = (
        f"# {heading['title']}\n\n{heading['text']}\n\n"
        f"The tables are from `python -m spreg_endog.replication {group}`. "
        "[Replication](../replication.md#the-studies) says how to read them.\n\n"
        f"{source[0]}"
    )


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_heading)
