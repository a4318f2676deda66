"""Imports run one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]


def importers(package):
    """The files of the experiments that import from one of their packages."""
    return {
        path.relative_to(ROOT / "experiments").parts[0]
        for path in (ROOT / "experiments").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith(f"experiments.{package}")
    }


def test_only_the_commands_import_the_finished_studies():
    assert importers("studies") == {"cli.py", "commands.py", "studies"}


def test_the_shared_harness_imports_no_command():
    for command in ("compare", "published", "switch"):
        assert command in importers(command)
        assert "networks" not in importers(command)
