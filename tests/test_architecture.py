import ast
import graphlib
from pathlib import Path

import pytest

import pearsoncorr

PACKAGE = Path(__file__).parents[1] / "pearsoncorr"
# A layer may import only those before it.
LAYERS = [
    "errors",
    "options",
    "files",
    "core",
    "frames",
    "display",
    "formulas",
    "models",
    "rbridge",
    "tables",
    "sources",
    "prediction",
    "residuals",
    "diagnostics",
    "batch",
    "cli",
    "__main__",
]
MODULES = {
    path.relative_to(PACKAGE.parent).with_suffix("").as_posix().removesuffix("/__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def iter_imports(path):
    """Yield every import, including those for type checkers and those inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.replace(".", "/") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = node.module.replace(".", "/")
            for name in (f"{module}/{alias.name}" for alias in node.names):
                yield name if name in MODULES or name == "pearsoncorr/__version__" else module


@pytest.mark.parametrize("module", MODULES)
def test_a_module_imports_only_lower_layers(module):
    layer = module.split("/")[1]
    for distribution, *parts in (name.split("/") for name in iter_imports(MODULES[module])):
        assert distribution != "rpy2" or layer == "rbridge"
        if distribution == "pearsoncorr" and not parts:
            assert layer == "cli"
        elif distribution == "pearsoncorr" and parts[0] != "__version__":
            assert LAYERS.index(parts[0]) <= LAYERS.index(layer)


@pytest.mark.parametrize(
    ("importer", "forbidden"),
    [("statistics", "remedies"), ("statistics", "report"), ("remedies", "report")],
)
def test_a_diagnostic_stage_does_not_import_a_later_stage(importer, forbidden):
    paths = list((PACKAGE / "diagnostics" / importer).glob("*.py"))
    assert paths
    imported = {name for path in paths for name in iter_imports(path)}
    assert not [name for name in imported if f"diagnostics/{forbidden}" in name]


def test_the_import_graph_is_acyclic():
    graph = {module: set(iter_imports(path)) & set(MODULES) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_module_shadows_a_public_name():
    assert set(LAYERS).isdisjoint(pearsoncorr.__all__)
