"""Advice for those who call our optimizers as they would Adam or Muon."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from agghb_optax._checks import warn
from agghb_optax._types import Vector

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NO_SINGLE_MOMENTUM = (
    "leave it out. The default betas=(0.0, 0.9, 0.99) take the place of one momentum"
)
_FIXED_ITERATION = (
    "leave it out. aggmuon runs Optax's default Newton-Schulz iteration, and only its "
    "ns_steps can be chosen"
)

# What to do in place of each argument of optax.adamw and optax.contrib.muon.
_ADVICE = {
    "b1": _NO_SINGLE_MOMENTUM,
    "beta": _NO_SINGLE_MOMENTUM,
    "adam_b1": _NO_SINGLE_MOMENTUM,
    "nesterov": (
        "leave it out. The beta of 0 in the default betas already adds the current "
        "gradient to the momentum, as Nesterov's does"
    ),
    "mu_dtype": (
        "write accumulator_dtype, or better leave it out. In bfloat16 these buffers "
        "stop growing too soon"
    ),
    "adam_b2": "leave it out, or write b2 with a value above 0.9801",
    "adam_eps_root": "write eps_root",
    "ns_coeffs": _FIXED_ITERATION,
    "preconditioning": _FIXED_ITERATION,
    "adaptive": "leave it out. aggmuon never rescales by the dual norm",
    "weight_decay_mask": "write mask",
    # The rest are arguments of ours too, but not of each of our optimizers.
    **dict.fromkeys(
        ("learning_rate", "weight_decay", "mask"),
        "use aggadam, which adds the learning rate and the weight decay",
    ),
    **dict.fromkeys(
        (
            "adam_learning_rate",
            "adam_weight_decay",
            "consistent_rms",
            "muon_weight_dimension_numbers",
            "ns_steps",
        ),
        "use aggmuon, which is the counterpart of Muon",
    ),
}


def explain_foreign_arguments(
    optimizer: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Makes an optimizer answer an argument of Adam or Muon with what to write instead.

    The optimizer could take ``**kwargs`` and check them itself, but
    ``optax.inject_hyperparams`` cannot handle such a signature.
    """
    name = optimizer.__name__
    parameters = inspect.signature(optimizer).parameters
    positional = [p.name for p in parameters.values() if p.kind != p.KEYWORD_ONLY]

    @functools.wraps(optimizer)
    def checked_optimizer(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if len(args) > len(positional):
            raise TypeError(
                f"{name}() takes only {' and '.join(positional)} by position. Leave "
                "out a momentum such as b1, and name every other argument"
            )
        sentences = [
            f"{name}() has no argument {argument!r}: {_ADVICE[argument]}"
            for argument in kwargs
            if argument in _ADVICE and argument not in parameters
        ]
        if sentences:
            raise TypeError(". ".join(sentences))
        return optimizer(*args, **kwargs)

    return checked_optimizer


def warn_of_adams_pair(betas: Vector) -> None:
    advice = adams_pair_advice(betas)
    if advice is not None:
        warn(f"{advice}. If you do mean two momenta, an array of them gets no warning")


def adams_pair_advice(betas: Vector) -> str | None:
    """Returns advice if the betas look like Adam's (b1, b2), as PyTorch spells them.

    They do if they are two rising numbers in a tuple or a list, the first above 0 and
    the second at least 0.9.
    """
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        return None
    b1, b2 = betas
    if not isinstance(b1, float) or not isinstance(b2, float):
        return None
    if not (0 < b1 < b2 and b2 >= 0.9):
        return None
    return (
        f"betas={betas!r} looks like Adam's (b1, b2), but here each beta is the "
        "momentum of one buffer. To move from Adam, leave betas out"
    )
