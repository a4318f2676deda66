"""Adam and then L-BFGS, the usual way to train a PINN, in the time of `aggsoap`'s run.

Adam takes fresh points at each step, under a whole schedule of its own. L-BFGS then
takes fixed ones. Its line search has no fixed cost, so these runs go by the clock, and
do not repeat exactly. Compiling and measuring the error are not on the clock.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.networks import training
from experiments.networks.family import Setting
from experiments.networks.optimizers import FAMILIES
from experiments.networks.recipe import NUM_RECORDS, constant
from experiments.networks.tasks.space_time import BATCH
from experiments.networks.tasks.task import Data, Task
from experiments.networks.training import TrainState
from experiments.results.job import Progress, Values

# The steps between two looks at the clock.
_ADAM_STEPS = 25
_LBFGS_STEPS = 10

_MEMORY = 50
_CLOCK_SAMPLES = 5
_SCHEDULE_TICKS = 1000


class Phases(NamedTuple):
    """Adam's share of the time, and the number of fixed points for L-BFGS."""

    adam_share: float
    num_points: float


class Trainer:
    """Makes such runs on one task. They share its compiled programs."""

    def __init__(self, task: Task, data: Data, adam: Setting, full_steps: int) -> None:
        self._adam_setting = adam
        self._task = task
        self._data = data
        self._full_steps = full_steps
        self._lbfgs = optax.lbfgs(memory_size=_MEMORY)
        self._adam_steps = jax.jit(self._take_adam_steps)
        self._lbfgs_steps = jax.jit(self._take_lbfgs_steps)
        self._errors = jax.jit(task.errors)

    def train(
        self, phases: Phases, rate: float, seed: int, progress: Progress
    ) -> Values:
        """Returns what `training.train` does, and the "seconds" at each record."""
        params, key = self._task.start(seed)
        adam_key, points_key = jax.random.split(key)
        point_keys = jax.random.split(points_key, int(phases.num_points) // BATCH)
        adam_state = self._adam(rate).init(params)
        lbfgs_state = self._fresh_lbfgs_state(params, point_keys)
        jax.block_until_ready(self._adam_steps((params, adam_state), 0.0, adam_key, 0))

        budget = self._budget()
        adam_budget = phases.adam_share * budget
        shape = self._task.published.recipe.schedule(_SCHEDULE_TICKS)
        rates = rate * np.asarray(jax.vmap(shape)(jnp.arange(_SCHEDULE_TICKS)))

        steps = 0
        seconds = 0.0
        records = [(steps, seconds, float(self._errors(params, self._data)["test"]))]
        for record in range(1, NUM_RECORDS + 1):
            began = time.perf_counter() - seconds
            while seconds < budget * record / NUM_RECORDS:
                if seconds < adam_budget:
                    rate_now = float(
                        rates[int(_SCHEDULE_TICKS * seconds / adam_budget)]
                    )
                    params, adam_state = self._adam_steps(
                        (params, adam_state), rate_now, adam_key, steps
                    )
                    steps += _ADAM_STEPS
                else:
                    params, lbfgs_state = self._lbfgs_steps(
                        (params, lbfgs_state), point_keys
                    )
                    steps += _LBFGS_STEPS
                jax.block_until_ready(params)
                seconds = time.perf_counter() - began
            error = float(self._errors(params, self._data)["test"])
            records.append((steps, seconds, error))
            progress(record, NUM_RECORDS)

        errors = self._errors(params, self._data)
        values: Values = {split: float(error) for split, error in errors.items()}
        columns = map(np.array, zip(*records, strict=True))
        return values | dict(zip(("steps", "seconds", "curve"), columns, strict=True))

    def _budget(self) -> float:
        """Returns the seconds of a run of aggsoap, at the machine's present speed."""
        samples = [self._aggsoap_timer() for _ in range(_CLOCK_SAMPLES)]
        return self._full_steps * float(np.median(samples))

    @functools.cached_property
    def _aggsoap_timer(self) -> Callable[[], float]:
        aggsoap = FAMILIES["aggsoap"].make()
        return training.step_timer(self._task, self._data, aggsoap, self._full_steps)

    def _adam(self, rate: float | jax.Array) -> optax.GradientTransformation:
        recipe = self._task.published.recipe._replace(schedule=constant)
        return training.make_optimizer(recipe, self._adam_setting, rate)

    def _take_adam_steps(
        self, train_state: TrainState, rate: jax.Array, key: jax.Array, step: jax.Array
    ) -> TrainState:
        key = jax.random.fold_in(key, step)
        return training.take_steps(
            self._task, self._adam(rate), _ADAM_STEPS, train_state, self._data, key
        )

    def _fresh_lbfgs_state(
        self, params: optax.Params, point_keys: jax.Array
    ) -> optax.OptState:
        """Also compiles the steps. Without weak types, one program serves them all."""
        state = jax.device_put(jax.device_get(self._lbfgs.init(params)))
        jax.block_until_ready(self._lbfgs_steps((params, state), point_keys))
        return state

    def _take_lbfgs_steps(
        self, train_state: TrainState, point_keys: jax.Array
    ) -> TrainState:
        """Each key stands for one minibatch of points."""

        def loss(params: optax.Params) -> jax.Array:
            def batch_loss(key: jax.Array) -> jax.Array:
                return self._task.loss(params, self._data, key=key)

            return jax.vmap(batch_loss)(point_keys).mean()

        def step(_: int, train_state: TrainState) -> TrainState:
            params, state = train_state
            # The line search has left both in the state.
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            updates, state = self._lbfgs.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            # A breakdown in float32 must not cost the parameters that were reached.
            is_finite = jnp.isfinite(optax.tree.norm(updates))
            stepped = optax.apply_updates(params, updates)
            return optax.tree.where(is_finite, stepped, params), state

        with jax.default_matmul_precision("highest"):
            return jax.lax.fori_loop(0, _LBFGS_STEPS, step, train_state)
