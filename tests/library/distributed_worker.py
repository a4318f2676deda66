"""One process of several that train together. Arguments: ADDRESS COUNT RANK."""

import itertools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from manual import recipe

from agghb_optax import agghb, run, sweep


def gather(array):
    return multihost_utils.process_allgather(array, tiled=True).tolist()


def sharded_fit(mesh):
    sharding = jax.NamedSharding(mesh, jax.P("x"))
    split = lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__)
    inputs = np.random.default_rng(0).normal(size=(64, 8))
    data = split(inputs), split(inputs @ np.arange(8))
    loss = lambda w, a, b: jnp.mean((a @ w - b) ** 2)
    optimizer, w = agghb(0.1), split(np.zeros(8))
    result = run(loss, w, optimizer, 150, args=data, state=optimizer.init(w))
    local = result.state[0].momentum.addressable_shards[0].data.shape
    return {"params": gather(result.params), "local_buffers": local}


def sweep_with_a_key():
    loss = lambda x, key: (x - jax.random.normal(key)) ** 2
    given = {"make_optimizer": agghb, "num_steps": 20, "devices": jax.devices()}
    given["hyperparams"] = np.array([0.1, 0.2])
    starts = sweep(jnp.square, 1.0, tolerance=0.1, **given).params
    given |= {"key": jax.random.key(0), "in_axes": {"params": 0}}
    return gather(sweep(loss, starts, **given).params)


def refusals(mesh):
    """The errors for values that would make the processes' replicas differ."""
    w = jax.device_put(np.zeros(2), jax.NamedSharding(mesh, jax.P()))
    own = np.full(2, jax.process_index(), float)
    loss = lambda w, *args, **given: w @ w
    cases = [
        (loss, {"args": (own,)}),
        (loss, {"key": jax.random.key(jax.process_index())}),
        (loss, {"batches": itertools.chain([0 * own] * 5, itertools.repeat(own))}),
        (lambda w: w @ own, {}),
    ]
    for function, given in cases:
        try:
            run(function, w, optax.sgd(0.1), 9, **given)
        except ValueError as error:
            yield str(error).partition(" differs between the processes")[0]


def main(address, count, rank):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address, int(count), int(rank), coordinator_bind_address=address
    )
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("x",))
    report = sharded_fit(mesh)
    report["sweep"] = sweep_with_a_key()
    report["refused"] = list(refusals(mesh))
    report["recipe"] = np.asarray(recipe("def global_batches")["fit"].params).tolist()
    jax.distributed.shutdown()
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
