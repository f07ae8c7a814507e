"""Rules of the package's shape that import-linter cannot state."""

import ast
import collections
import functools
from pathlib import Path

import pmcheck

PACKAGE = Path(pmcheck.__file__).parent


@functools.cache
def nodes(kind):
    """With the folder of each."""
    sources = {path.relative_to(PACKAGE).parts: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    return [(at[0], node) for at, text in sources.items() for node in ast.walk(ast.parse(text)) if type(node) is kind]


def test_no_public_class_name_is_defined_twice():
    counts = collections.Counter(node.name for _, node in nodes(ast.ClassDef) if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_outside_integration_tests_the_class_of_an_integrator():
    names = {node.name for folder, node in nodes(ast.ClassDef) if folder == "integration"}
    tests = [
        (folder, ast.unparse(node))
        for folder, node in nodes(ast.Call)
        if folder != "integration"
        and getattr(node.func, "id", "") == "isinstance"
        and names & {part.id for part in ast.walk(node.args[1]) if isinstance(part, ast.Name)}
    ]
    assert "Laplace" in names and tests == []
