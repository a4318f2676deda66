"""Every task, once. Each is a `Task`, which the file of its model defines.

Make a new one with `examples.task_of_examples` if it trains on rows of data, or with
`space_time.pinn_task` if it solves a published equation.
"""

from experiments.networks.tasks import (
    burgers,
    denoiser,
    mnist1d,
    perceptrons,
    poisson,
    rathore,
    regression,
    shakespeare,
    transformer,
)

_TASKS = (
    perceptrons.AUTOENCODER,
    regression.IMAGE,
    poisson.LINE,
    poisson.SQUARE,
    denoiser.DENOISER,
    transformer.SMALL,
    perceptrons.CLASSIFIER,
    regression.NOISY_LEAST_SQUARES,
    regression.LEAST_SQUARES,
    transformer.LARGE,
    # The published tasks. The slowest is first, so that the others fill the gaps.
    shakespeare.SHAKESPEARE,
    mnist1d.MNIST1D,
    burgers.BURGERS,
    rathore.CONVECTION,
    rathore.REACTION,
    rathore.WAVE,
)
TASKS = {task.name: task for task in _TASKS}

PUBLISHED_TASKS = tuple(task.name for task in _TASKS if task.publication)
OWN_TASKS = tuple(task.name for task in _TASKS if not task.publication)

# Those of our own that run without being named by --task.
SMALL_TASKS = tuple(name for name in OWN_TASKS if not TASKS[name].only_families)
