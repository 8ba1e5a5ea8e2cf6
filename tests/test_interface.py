"""What has been released stays, and data moves one way."""

import argparse
import ast
import doctest
import enum
import inspect
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import astropy.units as u
import pytest

import wmf_photutils as wmf
from wmf_photutils.cli.main import build_parser

PACKAGES = [
    "filters",
    "engine",
    "tables",
    "instruments",
    "readers",
    "maps",
    "plots",
    "simulation",
    "detection",
    "photometry",
    "catalog",
    "survey",
    "archives",
    "paper",
    "output",
    "cli",
]
PINNED = Path(__file__).with_name("interface.txt")


def _arguments(name, function):
    yield name
    for index, (key, parameter) in enumerate(inspect.signature(function).parameters.items()):
        place = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else index
        plain = isinstance(parameter.default, bool | int | float | str | None)
        if key not in ("self", "rim"):
            yield f"{name}({key}) {place}" + (f" = {parameter.default!r}" if plain else "")


def _python_lines():
    for name in wmf.__all__:
        item = getattr(wmf, name)
        if isinstance(item, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in item)
        elif not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
            yield name
        elif not inspect.isclass(item):
            yield from _arguments(name, item)
        else:
            yield name
            made_by_users = name != "Detection"
            if made_by_users:
                yield from _arguments(name, item)
            for key in dir(item):
                if not key.startswith("_") and not hasattr(tuple, key):
                    member = getattr(item, key)
                    is_method = inspect.isfunction(member) or inspect.ismethod(member)
                    yield from (
                        _arguments(f"{name}.{key}", member) if is_method else [f"{name}.{key}"]
                    )


@cache
def interface():
    """Return one line for each public name, argument, flag and column."""
    lines = set(_python_lines())
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                lines |= {
                    f"wmf {name} {flag} {choice}".strip() for choice in action.choices or [""]
                }
    field = wmf.simulate_field(seed=0, shape=64, pixel_scale=10 * u.arcmin)
    table = wmf.measure_fluxes(wmf.WMFStarFinder(2).detect(field))
    lines |= {f"column {name} {table[name].unit or ''}".strip() for name in table.colnames}
    return frozenset(lines | {f"meta {key}" for key in table.meta})


def test_the_public_interface_is_pinned():
    pinned, present = set(PINNED.read_text().splitlines()), interface()
    assert not pinned - present, "this breaks a released interface"
    assert not present - pinned, f"add these lines to {PINNED.name}"


# These need a network or a running viewer; tests/archives and tests/output stand in for both.
NEED_THE_OUTSIDE = {"fetch", "send_to_viewer"}


@pytest.mark.parametrize("name", sorted(set(wmf.__all__) - {"__version__"}))
def test_every_public_name_has_an_example_that_runs(name):
    examples = doctest.DocTestParser().get_examples(getattr(wmf, name).__doc__ or "")
    assert [one for one in examples if not one.source.startswith(("import ", "from "))]
    assert name in NEED_THE_OUTSIDE or not any(one.options.get(doctest.SKIP) for one in examples)


@cache
def _imports():
    """Return the modules that each module imports, wherever in the file it does so."""
    root = Path(wmf.__file__).parent
    paths = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[module] |= {("library", one.name.split(".")[0]) for one in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                graph[module].add(("library", node.module.split(".")[0]))
            elif isinstance(node, ast.ImportFrom):
                base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                graph[module] |= {base, *((*base, one.name) for one in node.names)} & set(paths)
    return graph


def test_a_package_imports_only_from_those_above_it():
    graph = _imports()
    assert {module[0] for module in graph if len(module) > 1} == set(PACKAGES)
    for module, imported in graph.items():
        below = PACKAGES[PACKAGES.index(module[0]) + 1 :] if module[0] in PACKAGES else PACKAGES
        assert not {other[0] for other in imported} & set(below) or module == ("__init__",), module
        assert ("library", "wmf_photutils") not in imported, module
        if module[0] in ("filters", "engine"):
            assert ("library", "astropy") not in imported, module


def test_other_packages_know_only_the_engines_inputs_and_results():
    parts = {"model", "search", "source_statistics", "source_fit", "gaps", "images", "candidates"}
    for module, imported in _imports().items():
        if module[0] != "engine":
            assert not {one[1] for one in imported if one[0] == "engine"} & parts - (
                # The inputs say how to build a model, and never look at a fitted one.
                {"model"} if module == ("detection", "engine_inputs") else set()
            ), module


def test_grids_know_no_stacks_and_stacks_no_tiles():
    def level(module):
        return {"grids": 0, "tiling": 2}.get(module[1], 1)

    for module, imported in _imports().items():
        if module[0] == "maps":
            assert all(level(one) <= level(module) for one in imported if one[0] == "maps"), module


def test_no_files_import_each_other_in_a_circle():
    graph = _imports()
    order = list(TopologicalSorter(graph).static_order())
    assert order.index(("maps", "flat")) < order.index(("detection", "finders"))
