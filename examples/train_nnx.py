"""Trains a sharded Flax NNX classifier with AggHB. Run it again to resume.

Needs flax, orbax-checkpoint and scikit-learn, which the `dev` extra has.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from agghb_optax import agghb

HIDDEN, BATCH = 192, 64


def make_model() -> nnx.Sequential:
    """Two layers, with the hidden units spread over the mesh."""
    rngs, init = nnx.Rngs(0), nnx.initializers.lecun_normal()
    columns = nnx.with_partitioning(init, (None, "model"))
    rows = nnx.with_partitioning(init, ("model", None))
    return nnx.Sequential(
        nnx.Linear(64, HIDDEN, kernel_init=columns, rngs=rngs),
        nnx.relu,
        nnx.Linear(HIDDEN, 10, kernel_init=rows, rngs=rngs),
    )


@nnx.jit(donate_argnums=(0, 1))
def train_step(
    model: nnx.Sequential, optimizer: nnx.Optimizer, x: np.ndarray, y: np.ndarray
) -> jax.Array:
    def loss(model: nnx.Sequential) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()

    value, grads = nnx.value_and_grad(loss)(model)
    optimizer.update(model, grads)
    return value


def train(steps: int, folder: Path) -> None:
    images, labels = load_digits(return_X_y=True)
    x, x_test, y, y_test = train_test_split(images / 16, labels, random_state=0)

    model = make_model()
    tx = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(1e-4),
        agghb(optax.warmup_cosine_decay_schedule(0.0, 0.03, steps // 10, steps)),
    )
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    both = nnx.Dict(model=model, optimizer=optimizer)

    options = ocp.CheckpointManagerOptions(max_to_keep=3)
    with ocp.CheckpointManager(folder.resolve(), options=options) as manager:
        if start := manager.latest_step() or 0:
            restore = ocp.args.StandardRestore(nnx.state(both))
            nnx.update(both, manager.restore(start, args=restore))
            print(f"resumed at step {start}")
        for step in range(start + 1, steps + 1):
            batch = np.random.default_rng(step).choice(len(x), BATCH)
            loss = train_step(model, optimizer, x[batch], y[batch])
            if step % 100 == 0 or step == steps:
                manager.save(step, args=ocp.args.StandardSave(nnx.state(both)))
                print(f"step {step}: loss {loss:.6f}")
    print(f"test accuracy {np.mean(model(x_test).argmax(axis=1) == y_test):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500, help="in all (default: 500)")
    parser.add_argument(
        "--checkpoints",
        type=Path,
        default=Path("results/train_nnx"),
        metavar="DIR",
        help="where to save and resume (default: results/train_nnx)",
    )
    options = parser.parse_args()
    if options.steps < 1:
        parser.error(f"--steps must be at least 1, got {options.steps}")
    try:  # The first save comes only after 100 steps.
        options.checkpoints.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=options.checkpoints).close()
    except OSError as error:
        parser.error(f"--checkpoints must be a folder that can be written to: {error}")
    size = max(n for n in range(1, jax.device_count() + 1) if HIDDEN % n == 0)
    print(f"training on {size} device(s)")
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()[:size]), "model")):
        train(options.steps, options.checkpoints)


if __name__ == "__main__":
    main()
