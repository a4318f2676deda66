"""The library works if JAX moves a name that is outside its stable interface."""

import ast
import subprocess
import sys
from pathlib import Path

import jax
import jax.extend.backend
import jax.interpreters.partial_eval
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import compilations, numpy_iterates

import agghb_optax
from agghb_optax import agghb, run, sweep
from agghb_optax._compile import jaxprs

EXPECTED = numpy_iterates(lambda x: 2 * x, 1.0, 3, 0.1, (0, 0.9, 0.99))[-1]
HELPERS = [
    (jax.interpreters.partial_eval, "dce_jaxpr"),
    (jax.extend.backend, "register_backend_cache"),
    (jax.core, "eval_jaxpr"),
]


@pytest.fixture
def fresh_probe():
    jaxprs.are_readable.cache_clear()
    yield
    jaxprs.are_readable.cache_clear()


def check_runs_and_compiles_again():
    def end(x):
        return run(jnp.square, x, agghb(0.1), 3).params

    assert end(1.0) == pytest.approx(EXPECTED, rel=1e-5)
    with compilations() as seen:
        end(1.0)
    assert seen
    assert jax.grad(end)(1.0) == pytest.approx(EXPECTED, rel=1e-5)
    runs = sweep(jnp.square, 1.0, agghb, np.full(3, 0.1), 3, batch_size=2)
    np.testing.assert_allclose(runs.params, EXPECTED, rtol=1e-5)


@pytest.mark.parametrize(("module", "name"), HELPERS, ids=[n for _, n in HELPERS])
@pytest.mark.every_jax
def test_without_a_helper(fresh_probe, monkeypatch, module, name):
    monkeypatch.delattr(module, name)
    check_runs_and_compiles_again()


@pytest.mark.every_jax
def test_the_package_imports_without_the_helpers():
    code = """if True:
        import sys, jax, optax
        for name in ("extend", "extend.backend", "experimental.layout",
                     "interpreters.partial_eval"):
            sys.modules[f"jax.{name}"] = None
        from agghb_optax import agghb, run
        print(float(run(lambda x: x**2, 1.0, agghb(0.1), 3).params))
    """
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert float(output) == pytest.approx(EXPECTED, rel=1e-5)


def test_only_one_file_imports_from_the_unstable_parts_of_jax():
    unstable = ("jax._", "jax.experimental", "jax.extend", "jax.interpreters")
    importers = set()
    for path in Path(agghb_optax.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                if any((prefix + x.name).startswith(unstable) for x in node.names):
                    importers.add(path.name)
    assert importers == {"jaxprs.py"}
