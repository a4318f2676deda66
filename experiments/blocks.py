"""The loss of `aggsoap` on `shakespeare`, with whole sides and in blocks."""

import argparse
from pathlib import Path

import numpy as np

from agghb_optax import aggsoap
from experiments.errors import InputError
from experiments.networks import settings, statistics, training
from experiments.networks.tasks.shakespeare import SHAKESPEARE, WIDTH
from experiments.networks.tasks.task import Data

RATE = 0.002  # For every size of block.
SEEDS = 3


def validation_losses(data: Data, block_size: int | None, steps: int) -> np.ndarray:
    """Returns the loss after a run on each seed."""
    setting = settings.ours("aggsoap", aggsoap, block_size=block_size)
    runs = [
        training.train(SHAKESPEARE, data, setting, RATE, seed, steps, lambda *_: None)
        for seed in range(SEEDS)
    ]
    return np.array([run["validation"] for run in runs])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.blocks", description=__doc__
    )
    parser.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="as for the experiments"
    )
    try:
        data = SHAKESPEARE.load(parser.parse_args().data_dir)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    steps = SHAKESPEARE.published.recipe.steps
    whole = validation_losses(data, None, steps)
    print(f"Whole sides: {_describe(whole)}", flush=True)
    for block_size in (WIDTH, WIDTH // 2):
        losses = validation_losses(data, block_size, steps)
        verdict = "differs" if statistics.differ(losses, whole) else "a tie"
        print(f"Blocks of {block_size}: {_describe(losses)}, {verdict}", flush=True)


def _describe(losses: np.ndarray) -> str:
    summary = statistics.mean_and_std("loss", losses)
    return f"{statistics.show_spread(summary, 'loss', '.4f')}, from {losses.round(4)}"


if __name__ == "__main__":
    main()
