"""Runs and sweeps on several devices, and on two processes over loopback."""

import contextlib
import gc
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from manual import ROOT

from agghb_optax import agghb, run, sweep
from benchmarks.reference import NumpyAggHB


def bytes_on(device, shape_end):
    """The memory of the device's live arrays whose shapes end like this."""
    arrays = [x for x in jax.live_arrays() if x.shape[-1:] == (shape_end,)]
    shards = [
        s.data for x in arrays for s in x.addressable_shards if s.device == device
    ]
    return sum({x.unsafe_buffer_pointer(): x.nbytes for x in shards}.values())


@pytest.mark.cpu
def test_args_stay_on_all_devices_between_the_pieces():
    everywhere = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P())
    data, held = np.ones(1237, "f"), []
    note = lambda *_: held.append(bytes_on(jax.devices()[-1], len(data)))
    x = jax.device_put(np.float32(0), everywhere)
    run(lambda x, a: x * a.sum(), x, agghb(0.1), 200, args=(data,), progress=note)
    assert held == [data.nbytes] * 2


@pytest.mark.parametrize("batch_size", [None, 1])
@pytest.mark.cpu
def test_a_device_holds_only_its_own_runs(batch_size):
    gc.collect()  # A reference cycle may still hold the other case's arrays.
    data, held = np.ones((8, 1249), "f"), []
    note = lambda *_: held.extend(bytes_on(x, data.shape[1]) for x in jax.devices())
    given = {"args": (data,), "in_axes": {"args": (0,)}, "batch_size": batch_size}
    given |= {"devices": jax.devices(), "progress": note}
    sweep(lambda x, a: x * a.sum(), 0.0, agghb, np.ones(8, "f"), 1, **given)
    assert held == [data.nbytes // 4] * 4


def launch(count):
    """Returns the report of each of this many workers."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("distributed_worker.py")
    env = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    env["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    with contextlib.ExitStack() as stack:
        workers = []
        for rank in range(count):
            command = [sys.executable, script, address, str(count), str(rank)]
            worker = subprocess.Popen(command, stdout=subprocess.PIPE, env=env)
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def recipe_by_numpy(num_processes):
    rngs = [np.random.default_rng(rank) for rank in range(num_processes)]
    w, method = np.zeros(4), NumpyAggHB(0.05, (0, 0.9, 0.99))
    for _ in range(300):
        x = np.concatenate([rng.normal(size=(8, 4)) for rng in rngs])
        w += method.update(2 * x.T @ x @ (w - np.arange(4)) / len(x))
    return w


@pytest.mark.every_jax
def test_two_processes_train_like_one():
    (alone,), pair = launch(1), launch(2)
    assert (alone["local_buffers"], alone["refused"]) == ([3, 8], [])
    np.testing.assert_allclose(alone["params"], np.arange(8), atol=0.1)
    closed_over = "an array that a function closes over"
    for report in pair:
        assert report["local_buffers"] == [3, 4]
        assert report["refused"] == ["args[0]", "key", "a batch", closed_over]
        np.testing.assert_allclose(report["params"], alone["params"], rtol=1e-12)
        np.testing.assert_allclose(report["sweep"], alone["sweep"], rtol=1e-12)
        np.testing.assert_allclose(report["recipe"], recipe_by_numpy(2), atol=1e-12)
