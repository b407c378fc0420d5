"""Imports point one way: down the table in docs/architecture.md, and never round in a circle."""

import ast
import graphlib
import re

from support import ROOT

PACKAGE = ROOT / "mixedsmooth"


def imports():
    """By module, the others that it imports anywhere, even inside a function."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    found = {}
    for module, path in paths.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                named |= {node.module, *(f"{node.module}.{own.name}" for own in node.names)}
            elif isinstance(node, ast.Import):
                named |= {own.name for own in node.names}
        found[module] = named & paths.keys()
    return found


def test_imports_point_down_the_table():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    order = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", page, re.MULTILINE)))
    for module, others in imports().items():
        if not module.endswith("__"):
            for other in {module, *others}:
                own, theirs = (order.index(name.split(".")[1]) for name in (module, other))
                assert own <= theirs, f"{module} imports {other}"


def test_no_modules_import_each_other():
    graph = imports()
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph) > 100
