"""Two rules of the engine's style that no linter checks."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]


def nodes(*folders):
    for folder in folders:
        for path in sorted((ROOT / folder).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                yield path.relative_to(ROOT), node


def test_no_two_classes_share_a_name():
    everywhere = nodes("basinscope", "models", "analysis", "sweeps")
    classes = {(path, node.name) for path, node in everywhere if isinstance(node, ast.ClassDef)}
    names = Counter(name for _, name in classes)
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_no_statement_of_the_engine_assigns_several_values_side_by_side():
    assignments = [(path, node) for path, node in nodes("analysis", "sweeps/running") if isinstance(node, ast.Assign)]
    packed = [
        f"{path}:{node.lineno}"
        for path, node in assignments
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    assert len(assignments) > 1000 and packed == []
