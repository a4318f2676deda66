"""Large leaves are compiled in another form on a CPU, which must act the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType
from oracle import COLLECTIVE, descend, make_step, numpy_iterates

from agghb_optax import agghb

pytestmark = pytest.mark.cpu
SHAPE = (512, 512)
BETAS = (0.0, 0.9, 0.99)


def factor(rate, betas=BETAS):
    """What five steps on half the squared norm multiply the start by."""
    return numpy_iterates(lambda x: x, 1.0, 5, rate, betas)[-1]


@pytest.mark.parametrize("m", [1, 3, 9])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_matches_numpy(x64, m, unit):
    x, betas = unit * np.random.default_rng(0).normal(size=SHAPE), np.arange(m) / m
    found, _ = descend(agghb(0.1, betas), x)
    np.testing.assert_allclose(found, factor(0.1, betas) * x, rtol=1e-12)


def test_vmap_of_grad(x64):
    final = lambda rate: descend(agghb(rate), jnp.ones(SHAPE))[0].mean()
    rates = np.array([0.1, 0.2])
    expected = [(factor(r + 1e-6) - factor(r - 1e-6)) / 2e-6 for r in rates]
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(rates), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("manual", [False, True], ids=["jit", "shard_map"])
def test_sharded(kind, manual):
    optimizer, step = agghb(0.5), make_step(agghb(0.5))
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=(kind,))):
        if manual:
            specs = P("x"), P(None, "x")
            step = jax.shard_map(step, in_specs=(*specs, P("x")), out_specs=specs)
        x = jax.device_put(np.ones(SHAPE, "f"), P("x"))
        compiled = jax.jit(step).lower(x, optimizer.init(x), x).compile()
        x, state = compiled(x, optimizer.init(x), x)
    assert not COLLECTIVE.search(compiled.as_text())
    assert state[0].momentum.addressable_shards[0].data.shape == (3, 128, 512)
    np.testing.assert_allclose(x, 0.5, rtol=1e-6)
