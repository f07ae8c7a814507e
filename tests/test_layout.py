"""Rules of the package's shape that import-linter cannot state."""

import ast
import collections
from pathlib import Path

import pmcheck

PACKAGE = Path(pmcheck.__file__).parent
NODES = [
    (path.relative_to(PACKAGE), node)
    for path in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
]
CLASSES = [(path, node) for path, node in NODES if isinstance(node, ast.ClassDef)]


def test_no_public_class_name_is_defined_twice():
    counts = collections.Counter(node.name for _, node in CLASSES if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_outside_integration_tests_the_class_of_an_integrator():
    names = {node.name for path, node in CLASSES if path.parts[0] == "integration"}
    tests = [
        (path, ast.unparse(node))
        for path, node in NODES
        if path.parts[0] != "integration"
        and isinstance(node, ast.Call)
        and ast.unparse(node.func) == "isinstance"
        and names & {part.id for part in ast.walk(node.args[1]) if isinstance(part, ast.Name)}
    ]
    assert "Laplace" in names and tests == []
