"""The stored notebooks show their results. Building the manual reruns them."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"

every_notebook = pytest.mark.parametrize(
    "path",
    sorted([*FOLDER.glob("*.ipynb"), *FOLDER.glob("solutions/*.ipynb")]),
    ids=lambda p: f"{p.parent.name}/{p.stem}",
)


@every_notebook
def test_stored_output_is_whole_and_clean(path):
    cells = [
        c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code"
    ]
    assert [c["execution_count"] for c in cells] == list(range(1, len(cells) + 1))
    assert (FOLDER / "solutions" / path.name).exists()
    assert path.stat().st_size < 300_000
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"site-packages|/tmp/|/home/|/Users/|:\\", "".join(text))


@every_notebook
def test_rivals_go_by_their_printed_headings(path):
    """A student sees the headings of rivals(), and not the keys of its models."""
    keys = (
        r"shared shocks|z's curve|[yz]'s past|\"(neighbours' x|robust errors|together)"
    )
    for cell in json.loads(path.read_bytes())["cells"]:
        source = " ".join("".join(cell["source"]).split())
        assert not re.search(keys, source, flags=re.IGNORECASE)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_lesson_has_its_parts(path):
    def cells(file):
        return json.loads(file.read_bytes())["cells"]

    def text(file):
        return "\n".join("".join(cell["source"]) for cell in cells(file))

    lesson, solution = text(path), text(FOLDER / "solutions" / path.name)
    assert "$$" in lesson.split("## The model")[1].split("\n## ")[0]
    outputs = [output for cell in cells(path) for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # The first lesson is a simulation, and draws no conclusion from data.
    assert ".rivals(" in lesson or path.name.startswith("0_")
    exercises = lesson.split("## Exercises")[1]
    assert "Pencil and paper" in exercises
    asked = re.findall(r"^(\d+)\. ", exercises, flags=re.MULTILINE)
    assert asked == re.findall(r"^## (\d+)\. ", solution, flags=re.MULTILINE)
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
