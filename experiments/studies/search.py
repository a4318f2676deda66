"""`search`: 21 ways to combine RMS scaling, betas, weights and a warm-up.

The defaults of `aggadam` descend from its winner. It reads the validation split alone,
and has seeds that `compare` does not use.
"""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import exponential_betas, scale_by_agghb
from experiments.compare.report import describe_protocol
from experiments.methods import Method, aggregated
from experiments.networks import heavy_ball, settings, sweeps, tuned
from experiments.networks.family import Setting
from experiments.results.job import Job, Result
from experiments.results.markdown import table
from experiments.results.output import save_csv, save_report
from experiments.studies import first_lineup

TASKS = ("autoencoder", "image", "pinn", "transformer")

_FIRST_SEED = 1000
_ORDER = (
    "The order is by the fewest tasks more than 5% above Adam, the most below it, "
    "the most 20% below it, and then the geometric mean."
)


def before_rms(method: Method) -> Setting:
    """Returns a method that divides by the gradient's RMS last, as Adam does."""
    return heavy_ball.plain(method)._replace(
        name=f"{method.name}+RMS", factory=_make_before_rms, is_adaptive=True
    )


def decayed(method: Method, decay: float) -> Setting:
    """Returns a method after RMS scaling, with weight decay for each unit of step."""
    setting = heavy_ball.after_rms(method)
    return setting._replace(
        name=f"{setting.family}({method.arguments};decay={decay:g})",
        factory=_make_decayed,
        options=setting.options | {"decay": decay * setting.gain},
    )


def _make_before_rms(
    rate: optax.Schedule, steps: int, betas: jax.Array, weights: jax.Array
) -> optax.GradientTransformation:
    rms = heavy_ball.scale_by_rms()
    momentum = heavy_ball.make_plain(rate, steps, betas, weights)

    def init(params: optax.Params) -> optax.OptState:
        return rms.init(params), momentum.init(params)

    def update(
        grads: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        rms_state, momentum_state = state
        _, rms_state = rms.update(grads, rms_state)
        updates, momentum_state = momentum.update(grads, momentum_state)
        squares = optax.tree.bias_correction(
            rms_state.nu, heavy_ball.RMS_DECAY, rms_state.count
        )
        updates = jax.tree.map(
            lambda update, square: update / (jnp.sqrt(square) + 1e-8), updates, squares
        )
        return updates, (rms_state, momentum_state)

    return optax.GradientTransformation(init, update)


def _make_decayed(
    rate: optax.Schedule,
    steps: int,
    betas: jax.Array,
    weights: jax.Array,
    decay: jax.Array,
) -> optax.GradientTransformation:
    return optax.chain(
        heavy_ball.scale_by_rms(),
        scale_by_agghb(betas, weights=weights, stacked=False),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(rate),
    )


_THREE_BETAS = exponential_betas(3)
_FOUR_BETAS = exponential_betas(4)

ADAMS = [settings.adam(b1) for b1 in (0.9, 0.97, 0.99)]
CANDIDATES = [
    *(
        heavy_ball.after_rms(aggregated(_THREE_BETAS, power))
        for power in (0, 0.25, 0.5, 0.75, 1)
    ),
    *(heavy_ball.after_rms(aggregated((0, 0.9, 0.97), power)) for power in (0, 0.5)),
    *(heavy_ball.after_rms(aggregated((0, 0.8, 0.95), power)) for power in (0, 0.5)),
    heavy_ball.after_rms(aggregated((0.5, 0.9, 0.99), power=0.5)),
    heavy_ball.plain(aggregated(_THREE_BETAS, power=0.5)),
    *(
        heavy_ball.warmed(_THREE_BETAS, power, share)
        for power in (0, 0.25, 0.5)
        for share in (0.3, 1)
    ),
    *(heavy_ball.warmed(_FOUR_BETAS, power, share=1) for power in (0.5, 0.75)),
    before_rms(aggregated(_THREE_BETAS, power=0.5)),
    decayed(aggregated(_THREE_BETAS, power=0.5), decay=0.01),
]


def jobs(tasks: Sequence[str] | None, steps: int, seeds: int) -> list[Job]:
    """Returns a job for each task, and for each candidate and setting of Adam."""
    protocol = sweeps.usual_protocol(steps, seeds, _FIRST_SEED)
    return first_lineup.jobs_on_first_grids(
        tasks or TASKS, ADAMS + CANDIDATES, protocol
    )


def rank(ratios: np.ndarray) -> tuple[float, ...]:
    """Returns a candidate's sort key, from its error over Adam's on each task."""
    ratios = np.where(np.isnan(ratios), np.inf, ratios)
    losses = np.count_nonzero(ratios > 1.05)
    wins = np.count_nonzero(ratios < 1)
    large_wins = np.count_nonzero(ratios <= 0.8)
    return int(losses), -int(wins), -int(large_wins), np.log(ratios).mean()


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the ranking for the terminal."""
    tasks = tuned.by_task(results)
    summary = []
    ratios: dict[str, list[float]] = {}
    for runs in tasks.values():
        adam = tuned.best([run for run in runs if run.family == "Adam"])
        for run in runs:
            error = run.validation_error
            ratio = error / adam.validation_error
            summary.append(run.identity() | {"error": error, "over_adam": ratio})
            ratios.setdefault(run.method, []).append(ratio)
    save_csv(folder / "summary.csv", summary)

    ranked = sorted(ratios, key=lambda method: rank(np.array(ratios[method])))
    ranking = table(
        ["validation error / tuned Adam's", *tasks],
        [[method, *(f"{ratio:.2f}" for ratio in ratios[method])] for method in ranked],
    )
    protocol = describe_protocol(tasks)
    parts = ["# Candidates for one setting", protocol, _ORDER, ranking]
    save_report(folder, parts, results, tuned.command("search", tasks))
    return ranking
