"""A user's type checker learns something from the public signatures."""

import re
from pathlib import Path

import pytest
from mypy import api

# mypy must object to exactly the lines that end in "# wrong".
PROGRAM = """
import jax.numpy as jnp
import numpy as np

from agghb_optax import aggadam, agghb, aggmuon, aggsoap
from agghb_optax import power_weights, run, sweep, theory

x = jnp.ones(2)
agghb(0.1, np.array([0, 0.9]), weights=power_weights((0, 0.9)))
agghb(0.1, betas=0.9)  # wrong
agghb(0.1, stacked="no")  # wrong
aggadam(0.1, b2=jnp.float32(0.99), weight_decay=lambda step: 0.1 * step)
aggadam(0.1, b2=(0.9, 0.99))  # wrong
aggmuon(0.1, weight_decay=None)  # wrong
aggsoap(0.1, refresh_every=20, max_side=1000)
aggsoap(0.1, b2=0.95)  # wrong

result = run(jnp.sum, x, agghb(0.1), 5, tolerance=1e-3, progress=print)
result.loss.shape
result.losses  # wrong
run(lambda x: "low", x, agghb(0.1), 5)  # wrong
run(jnp.sum, x, agghb(0.1), 5, progress=lambda done: None)  # wrong
run(jnp.sum, x, agghb(0.1), 5, key=0)  # wrong

runs = sweep(jnp.sum, x, agghb, x, 5)
runs.select(runs.best_index())
runs.select("best")  # wrong
theory.convex_guarantee(1, 0.1, (0.9,), distance=1, theorem="best")  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_a_users_mistakes(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    report, _, _ = api.run(["--config-file=", "--follow-imports=silent", "-c", PROGRAM])
    found = {int(line) for line in re.findall(r"<string>:(\d+): error", report)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}
