import ast
import importlib.util
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "jaxeco"
LAYERS = [
    ["_version", "_errors", "_codes", "_config", "_lapack", "_compilation_cache"],
    ["_model", "responses", "models"],
    ["solvers", "_integrate"],
    ["_ensemble"],
    ["_batches", "_sweep", "theory", "_stability", "_persistence", "_fitting", "_loops"],
    ["_io", "loops", "plot", "_cli", "__init__", "__main__"],
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported(file):
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            if module.startswith("jaxeco"):
                yield from (f"{module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_down_the_layers():
    upward = [
        (str(file.relative_to(PACKAGE)), name)
        for file in PACKAGE.rglob("*.py")
        for name in imported(file)
        if HEIGHT[name] > HEIGHT[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not upward
