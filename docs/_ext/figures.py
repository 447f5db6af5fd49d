"""Hand a page's python blocks to matplotlib's plot directive. See conf.py."""

import re
from textwrap import indent

from sphinx.application import Sphinx

BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```(?:\s*<!-- figure: (?P<alt>.*?) -->)?", re.S
)


def plot_directive(block: re.Match[str], is_first: bool) -> str:
    options = [":context: reset" if is_first else ":context: close-figs"]
    if block["alt"]:
        options += [":alt: " + " ".join(block["alt"].split()), ":align: center"]
    else:
        options += [":nofigs:"]
    body = "\n".join([*options, "", block["code"]])
    return f"```{{eval-rst}}\n.. plot::\n{indent(body, '   ')}```"


def draw_figures(app: Sphinx, docname: str, source: list[str]) -> None:
    """Run a page's blocks in order, as far as its last figure."""
    blocks = list(BLOCK.finditer(source[0]))
    while blocks and not blocks[-1]["alt"]:
        blocks.pop()
    # From the end, so that the earlier positions stay right.
    for block in reversed(blocks):
        directive = plot_directive(block, is_first=block is blocks[0])
        source[0] = source[0][: block.start()] + directive + source[0][block.end() :]


def setup(app: Sphinx) -> None:
    app.setup_extension("matplotlib.sphinxext.plot_directive")
    app.connect("source-read", draw_figures)
