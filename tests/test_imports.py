"""Imports run one way: from the benchmarks, through the experiments, to the library."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("agghb_optax", ("experiments", "benchmarks")),
        ("agghb_optax/_minimize", ("agghb_optax._trajectory",)),
        ("experiments", ("benchmarks", "agghb_optax._")),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    imported = {
        node.module
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
    }
    assert imported
    assert not [module for module in imported if module.startswith(forbidden)]
