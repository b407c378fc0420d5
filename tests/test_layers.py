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


def test_the_page_on_the_architecture_names_only_what_exists():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    places = re.findall(r"`((?:\w+/)?\w+\.py)(?::(\w+))?`", page)
    assert len(places) > 20
    for path, name in places:
        source = ((ROOT if path.startswith("tests/") else PACKAGE) / path).read_text("utf-8")
        assert not name or re.search(rf"^(def|class) {name}\b", source, re.MULTILINE), path


def test_the_tests_mirror_the_source():
    def folders(root, pattern):
        return {path.parent.name for path in root.glob(f"*/{pattern}")}

    assert folders(ROOT / "tests", "test_*.py") == {*folders(PACKAGE, "*.py"), "extensions"}


def test_callers_seldom_ask_for_a_class():
    """Each kind of family, basis, covariance, engine and estimate should answer for itself."""
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    ours = {node.name for node in nodes if isinstance(node, ast.ClassDef)}
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "isinstance"]
    asked = [set(re.findall(r"(?<![.\w])\w+", ast.unparse(call.args[1]))) for call in calls]
    assert 0 < sum(bool(names & ours) for names in asked) <= 40
