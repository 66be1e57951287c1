"""The folders import one way, in the order of the manual's table."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_nsgp"


def imports():
    """For each module, those of the package that it imports when it is loaded."""
    paths = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    options = (*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")
                    graph[module].add(next(option for option in options if option in paths))
    return graph


def test_no_import_goes_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 200


def test_a_folder_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`\w+(?:/|\.py)`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    ranks = {name: rank for rank, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    assert {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()} <= ranks.keys()
    upward = {
        ("/".join(module), target[0])
        for module, targets in imports().items()
        for target in targets
        if ranks.get(target[0], -1) > ranks.get(module[0], len(rows))
    }
    assert upward == {("migrations/splines", "fields")}
