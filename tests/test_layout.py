import ast
import graphlib
import re
import subprocess
import sys
import tomllib

import pytest

import torchbnp as bnp
from benchmarks.harness.running import ROOT

LAYERS = ["kernels", "families", "priors", "posterior", "distributed", "inference", "clusters", "engines", "io"]
LAYERS += ["report", "models", "monitor", "cli"]
SOURCES = {
    ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
    for p in ROOT.glob("torchbnp/**/*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (full if (full := f"{node.module}.{a.name}") in SOURCES else node.module for a in node.names)


def test_imports_point_up_and_form_no_cycle():
    graph = {module: {name for name in imports(module) if name in SOURCES} for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)

    def layer(module):
        return next((at for at, name in enumerate(LAYERS) if f"{module}.".startswith(f"torchbnp.{name}.")), None)

    edges = [(a, b) for a in graph for b in graph[a] if None not in (layer(a), layer(b))]
    assert [(a, b) for a, b in edges if layer(a) < layer(b)] == []


def test_reports_monitors_and_commands_use_no_private_member_of_a_model():
    paths = [
        path
        for name, path in SOURCES.items()
        if name.startswith(("torchbnp.report", "torchbnp.monitor", "torchbnp.cli"))
    ]
    assert [path.name for path in paths if re.search(r"model\._\w", path.read_text())] == []


def test_every_package_is_in_the_order():
    assert {name.split(".")[1] for name in SOURCES if name.count(".") > 1} == set(LAYERS)


def outside(*packages):
    prefixes = tuple(f"torchbnp.{package}." for package in packages)
    return [name for name in SOURCES if not f"{name}.".startswith(prefixes)]


def names_in(node):
    return {getattr(part, "attr", None) or getattr(part, "id", None) for part in ast.walk(node)}


@pytest.mark.parametrize("engine", ["engines.top_down", "engines.bottom_up"])
def test_only_the_choice_imports_an_engine(engine):
    importers = [name for name in outside(engine) if any(f"torchbnp.{engine}" in found for found in imports(name))]
    assert importers == ["torchbnp.engines"]


def test_only_the_choice_asks_which_engine_a_family_needs():
    telling = {"sphere", "TopDown", "BottomUp"}
    modules = outside("families", "engines.top_down", "engines.bottom_up")
    asking = set()
    for name in modules:
        for node in ast.walk(ast.parse(SOURCES[name].read_text())):
            called = node.func.attr if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) else None
            if called in telling or (isinstance(node, ast.alias) and node.name in telling):
                asking.add(name)
    assert asking == {"torchbnp.engines"}


def test_no_code_outside_the_families_tests_their_classes():
    def descendants(base):
        return {name for child in base.__subclasses__() for name in (child.__name__, *descendants(child))}

    families = descendants(bnp.Family)
    testing = []
    for name in outside("families"):
        for node in ast.walk(ast.parse(SOURCES[name].read_text())):
            is_test = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass")
            if is_test and names_in(node.args[1]) & families:
                testing.append(name)
    assert testing == []


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {name for name, path in SOURCES.items() if path.name == "__init__.py"} <= set(listed)


def test_importing_loads_no_heavy_library():
    heavy = {"hydra", "matplotlib", "numba", "plotly", "pyarrow", "scipy", "tensorboard"}
    code = f"import sys, torchbnp; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b""


def test_benchmarks_import_nothing_from_the_tests():
    importing = re.compile(r"^\s*(from|import) tests\b", re.MULTILINE)
    assert [path.name for path in ROOT.glob("benchmarks/**/*.py") if importing.search(path.read_text())] == []
