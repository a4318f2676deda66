"""With all inputs on a device, run and sweep make no implicit transfer."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agghb_optax import aggadam, agghb, run, sweep

pytestmark = [pytest.mark.cpu, pytest.mark.usefixtures("lenient")]


def loss(x, data, *, key=None):
    noise = 0 if key is None else 0.01 * jax.random.normal(key, x.shape)
    return jnp.sum((x - data + noise) ** 2)


def everywhere():
    return jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P())


PLACES = {
    "default": lambda: None,
    "second device": lambda: jax.devices()[1],
    "mesh": everywhere,
}


def check(call):
    """The guarded call goes first, so that it also traces and compiles."""
    with jax.transfer_guard("disallow"):
        guarded = call()
    chex.assert_trees_all_equal(guarded, call())


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("tolerance", [None, 0.5])
def test_run(place, tolerance):
    arrays = jnp.ones(2), jnp.zeros(2), jax.random.key(0), jnp.int32(3)
    x, data, key, start = jax.device_put(arrays, place())
    options = {"args": (data,), "start_step": start, "record_every": 3}
    options["key"] = None if tolerance else key
    options |= {"tolerance": tolerance, "progress": lambda *_: None}
    check(lambda: run(loss, x, agghb(0.01), 20, **options))


@pytest.mark.parametrize(
    ("place", "options"),
    [
        ("default", {}),
        ("second device", {"batch_size": 2}),
        ("default", {"batch_size": 1, "devices": 2, "tolerance": 0.5}),
    ],
    ids=str,
)
@pytest.mark.every_jax
def test_sweep(place, options):
    arrays = jnp.ones(2), jnp.zeros(2), jax.random.key(0), np.array([0.01, 0.02, 0.03])
    x, data, key, rates = jax.device_put(arrays, PLACES[place]())
    options = options | {
        "args": (data,),
        "key": None if "tolerance" in options else key,
    }
    if "devices" in options:
        options["devices"] = jax.devices()[: options["devices"]]
    check(lambda: sweep(loss, x, aggadam, rates, 5, **options))


def test_the_guard_still_covers_the_users_own_code():
    x = jnp.ones(2)
    progress = lambda *_: x + np.ones(2, "f")
    with jax.transfer_guard("disallow"), pytest.raises(Exception, match="Disallowed"):
        run(jnp.sum, x, agghb(0.01), 2, progress=progress)
