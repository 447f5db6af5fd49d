"""The code is laid out as CONTRIBUTING.md says."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "spreg_endog"
GUIDE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def rows_under(heading):
    table = GUIDE.split(f"| Under `{heading}` |")[1].split("\n\n")[0].splitlines()[2:]
    return [re.findall("`(.*?)`", line.split("|")[1]) for line in table]


def imports(path):
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(
                *(node.module or "").split(".")
            )
            for alias in node.names:
                guesses = (base / alias.name, base / alias.name / "__init__", base)
                files = [p.with_suffix(".py") for p in (*guesses, base / "__init__")]
                yield next(file for file in files if file in TREES)


def test_imports_run_one_way():
    rows = enumerate(rows_under("spreg_endog/"))
    layer = {name.rstrip("/"): j for j, names in rows for name in names}
    layers = {path: layer[path.relative_to(PACKAGE).parts[0]] for path in TREES}
    assert all((PACKAGE / name).exists() for name in layer)
    graph = {path: set(imports(path)) for path in TREES}
    upward = [
        (a, b) for a, used in graph.items() for b in used if layers[b] > layers[a]
    ]
    assert upward == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_each_estimator_cites_its_paper_and_its_dense_twin():
    for names in rows_under("spreg_endog/_estimators/"):
        for name in names:
            opening = ast.get_docstring(TREES[PACKAGE / "_estimators" / name])
            assert re.search(r"\(20\d\d\), section", opening), name
            assert (ROOT / re.search(r"tests/dense/\w+\.py", opening)[0]).exists()


def test_every_path_in_the_guide_exists():
    for name in re.findall(r"`([\w/]+\.py)`", GUIDE):
        assert (ROOT / name).exists() or any(PACKAGE.rglob(name)), name


def test_every_diagnostic_is_in_the_catalogue():
    catalogue = (PACKAGE / "_diagnostics/catalogue.py").read_text("utf-8")
    records = [
        f"{path.stem}.{name},"
        for path in (PACKAGE / "_diagnostics").glob("*.py")
        for name in re.findall(r"^(\w+) = Diagnostic\(", path.read_text("utf-8"), re.M)
    ]
    assert len(records) > 10
    assert [name for name in records if name not in catalogue] == []
