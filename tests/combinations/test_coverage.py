"""Every option, method and plot of the package has joined the tester."""

import inspect

import pytest

import spreg_endog as se

from .calls import CALLS, EXPORT_OPTIONS, WRITERS, calls_of, methods_of
from .case import DATA_ARGUMENTS
from .choices import CLASSES, OPTIONS, SHAPES, SINCE_0_4
from .draw import make_draw

PUBLIC = [getattr(se, name) for name in se.__all__]
MODELS = [
    kind
    for kind in filter(inspect.isclass, PUBLIC)
    if issubclass(kind, se.SpatialResults) and kind is not se.SpatialResults
]
RESULTS = [
    kind
    for kind in filter(inspect.isclass, PUBLIC)
    if not issubclass(kind, se.SpatialResults | Exception)
]
CALLED = {call.method for call in CALLS}
# `case.py` calls the first four to make a fit, and `claims.py` saves and loads one.
# monte_carlo does not take a fit or a user's data.
CALLED_ELSEWHERE = {
    "from_formula",
    "economic_weights",
    "normalize_weights",
    "panel_weights",
    "save",
    "load",
    "monte_carlo",
}


def public_methods(kind):
    return {name for name in methods_of(kind) if not name.startswith("_")}


def test_every_class_is_drawn():
    assert set(MODELS) == set(CLASSES)


@pytest.mark.parametrize("kind", MODELS)
def test_every_option_has_a_line_in_the_table(kind):
    covered = DATA_ARGUMENTS | {choice.name for choice in OPTIONS}
    assert set(inspect.signature(kind).parameters) - covered == set()


@pytest.mark.parametrize("kind", MODELS)
def test_every_method_has_a_line_in_the_table(kind):
    assert public_methods(kind) - CALLED - CALLED_ELSEWHERE == set()


def test_every_function_and_plot_has_a_line_in_the_table():
    names = {name for name in se.__all__ if inspect.isfunction(getattr(se, name))}
    names |= {f"plots.{name}" for name in se.plots.__all__}
    assert names - CALLED - CALLED_ELSEWHERE == set()


@pytest.mark.parametrize("kind", RESULTS)
def test_the_methods_of_other_results_can_be_called_without_arguments(kind):
    for name in public_methods(kind) - WRITERS.keys():
        inspect.signature(getattr(kind, name)).bind("self")


def test_every_option_of_the_exports_has_a_line_in_the_table():
    exports = [
        getattr(se.Table, v) for v in methods_of(se.Table) if v.startswith("to_")
    ]
    taken = {name for each in exports for name in inspect.signature(each).parameters}
    assert taken - {"self", "path"} == set(EXPORT_OPTIONS)


def test_a_long_run_reaches_every_line_of_the_tables():
    draws = [make_draw(SINCE_0_4 + number) for number in range(1000)]
    chosen = {
        (name, repr(value))
        for draw in draws
        for name, value in (draw.shape | draw.options).items()
    }
    listed = {(c.name, repr(value)) for c in SHAPES + OPTIONS for value in c.values}
    assert listed - chosen == set()
    made = {call.name for draw in draws[:500] for call in calls_of(draw)}
    assert len(made) == len(CALLS)


def test_a_draw_depends_on_its_number_alone():
    assert make_draw(7) == make_draw(7) != make_draw(8)
