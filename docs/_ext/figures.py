"""Run a page's python blocks, and show the figures that they ask for. See conf.py.

matplotlib's own directive cannot serve: under MyST it gives every figure of a page
one file name, so that each overwrites the last.
"""

import json
import re
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import pyplot
from sphinx.application import Sphinx

BLOCK = re.compile(
    r"(?P<fenced>```python\n(?P<code>.*?)```)(?:\s*<!-- figure: (?P<alt>.*?) -->)?",
    re.S,
)


def draw_figures(app: Sphinx, docname: str, source: list[str]) -> None:
    """Run a page's blocks in order, as far as its last figure."""
    last_figure = source[0].rfind("<!-- figure: ")
    names: dict[str, object] = {}
    files: list[str] = []

    def run(block: re.Match[str]) -> str:
        if block.start() > last_figure:
            return block[0]
        pyplot.close("all")
        with redirect_stdout(None):
            exec(compile(block["code"], docname, "exec"), names)
        if not block["alt"]:
            return block[0]
        files.append(f"generated/{docname.replace('/', '_')}_{len(files) + 1}.png")
        pyplot.savefig(Path(app.srcdir, files[-1]), dpi=100, bbox_inches="tight")
        alt = json.dumps(" ".join(block["alt"].split()))
        return (
            f"{block['fenced']}\n\n"
            f"```{{image}} /{files[-1]}\n:alt: {alt}\n:align: center\n```"
        )

    # A block may save a file.
    with TemporaryDirectory() as folder, chdir(folder):
        source[0] = BLOCK.sub(run, source[0])


def setup(app: Sphinx) -> None:
    pyplot.switch_backend("agg")
    app.connect("source-read", draw_figures)
