"""Calls that launch hundreds of programs with collectives on several CPU devices.

If those all wait in the queue at once, JAX can deadlock, and then aborts the process.
So each call gets a process of its own, which runs this file as a script.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import sweep

RATES = np.linspace(0.1, 0.2, 200, dtype="float32")


def sharded(array):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "x")
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("x")))


def slow_mean(x):
    """It takes many collectives, if ``x`` is sharded."""
    x = jax.lax.fori_loop(0, 50, lambda _, x: (x + x.mean()) / 2, x)
    return x.mean()


# Each returns the parameters of a sweep that takes one step from 1, with a slope of 1.


def many_starts():
    def optimizer(rate):
        return optax.GradientTransformation(slow_mean, lambda g, s, _: (-rate * g, s))

    start = sharded(np.ones(2**12, "f"))
    return sweep(jnp.sum, start, optimizer, RATES, 1, batch_size=1).params


def many_pieces():
    loss = lambda x, a: x * slow_mean(a)
    args = (sharded(np.ones(2**14, "f")),)
    return sweep(loss, 1.0, optax.sgd, RATES, 1, args=args, batch_size=1).params


def many_selections():
    rates = sharded(RATES[:, None].repeat(300_000, axis=1))
    optimizer = lambda rate: optax.sgd(rate[0])
    return sweep(jnp.sum, 1.0, optimizer, rates, 1, batch_size=2).params


def many_rows():
    loss = lambda x, *, batch: x * batch[0]
    rows = sharded(np.ones((4, 500_000), "f"))
    return sweep(loss, 1.0, optax.sgd, RATES, 1, batches=rows, batch_size=1).params


def many_leaves():
    loss = lambda leaves: sum(map(jnp.sum, leaves))
    start = [np.ones(50_000, "f")] * 60
    spread = {"batch_size": 4, "devices": jax.devices()}
    return sweep(loss, start, optax.sgd, RATES[:15], 1, **spread).params[-1]


@pytest.mark.parametrize(
    "call", [many_starts, many_pieces, many_selections, many_rows, many_leaves]
)
@pytest.mark.slow
@pytest.mark.cpu
def test_a_sweep_does_not_deadlock(call):
    subprocess.run([sys.executable, __file__, call.__name__], check=True, timeout=300)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    for _ in range(2):  # The second is not slowed by compiling, so its queue is longer.
        params = np.asarray(globals()[sys.argv[1]]())
        first_entries = params.reshape(len(params), -1)[:, 0]
        np.testing.assert_allclose(first_entries, 1 - RATES[: len(params)], rtol=1e-6)
