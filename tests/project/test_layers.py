import ast
import importlib.util
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "jaxeco"
LAYERS = [
    ["_version", "_errors", "_codes", "_config", "_lapack", "_hurwitz", "_compilation_cache"],
    ["_kernel"],
    ["_model", "responses", "models"],
    ["solvers", "_integrate"],
    ["_ensemble"],
    [
        "_batches",
        "_sweep",
        "_sweep_plan",
        "theory",
        "_stability",
        "_persistence",
        "_fitting",
        "_loops",
    ],
    ["_io", "loops", "plot", "_cli", "__init__", "__main__"],
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported(file):
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            if module.startswith("jaxeco"):
                yield from (f"{module}.{alias.name}".split(".")[1:] for alias in node.names)


def imports():
    """Each import's file, the package that holds the file, and the path of what it imports."""
    for file in PACKAGE.rglob("*.py"):
        place = file.relative_to(PACKAGE)
        for path in imported(file):
            yield str(place), place.parts[0].removesuffix(".py"), path


def test_imports_point_down_the_layers():
    assert not [(file, path) for file, own, path in imports() if HEIGHT[path[0]] > HEIGHT[own]]


def test_packages_are_reached_through_their_listed_names():
    closed = {
        "_kernel",
        "_model",
        "_integrate",
        "_ensemble",
        "_stability",
        "_persistence",
        "_fitting",
    }
    outside = [(file, path) for file, own, path in imports() if path[0] in closed - {own}]
    assert outside
    assert not [(file, path) for file, path in outside if len(path) > 2]
