"""Advice for those who call our optimizers as they would Adam, Muon or SOAP."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from agghb_optax._checks import is_traced, warn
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

# What to do in place of each argument of AdamW and Muon, in Optax and in PyTorch.
_ADVICE = {
    "lr": "write learning_rate",
    "params": "leave it out. Optax passes the parameters to init and update",
    "maximize": "leave it out, and negate the loss",
    "amsgrad": "leave it out. We keep no maximum of the second moment",
    "decoupled_weight_decay": "leave it out. Our weight_decay is always decoupled",
    "differentiable": "leave it out. JAX can differentiate a step, given an eps_root",
    **dict.fromkeys(
        ("capturable", "foreach", "fused"), "leave it out, and put the step in jax.jit"
    ),
    "momentum": _NO_SINGLE_MOMENTUM,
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
    "ns_coefficients": _FIXED_ITERATION,
    "adjust_lr_fn": "write consistent_rms, which is an argument of aggmuon",
    "preconditioning": _FIXED_ITERATION,
    "adaptive": "leave it out. aggmuon never rescales by the dual norm",
    "weight_decay_mask": "write mask",
    # The rest are arguments of ours too, but not of each of our optimizers.
    **dict.fromkeys(
        ("learning_rate", "weight_decay", "mask"),
        "use {whole}, which adds the learning rate and the weight decay",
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

_NO_SECOND_DECAY = (
    "leave it out. The second moment mixes a decay of 0.9 with one of the largest beta"
)
_SIDES = (
    "leave it out. To merge axes into one side, write muon_weight_dimension_numbers"
)

# The same for aggsoap, with the arguments of the SOAPs for JAX and for PyTorch.
_SOAP_ADVICE = _ADVICE | {
    "b2": _NO_SECOND_DECAY,
    "adam_b2": _NO_SECOND_DECAY,
    "shampoo_beta": "leave it out. The Gram matrices have the decay 0.95",
    "precondition_frequency": "write refresh_every",
    "max_precond_dim": "write max_side",
    "max_precondition_dim": "write max_side",
    "weight_dimension_numbers": "write muon_weight_dimension_numbers",
    "merge_dims": _SIDES,
    "data_format": _SIDES,
    "precondition_1d": "leave it out. A vector gets no basis",
    "correct_bias": "leave it out. The second moment always has its bias correction",
    "qr_dtype": "leave it out. The bases are always kept in float32 or wider",
    **dict.fromkeys(
        ("normalize_gradient", "normalize_grads"),
        "leave it out. To bound a step, put optax.clip_by_block_rms after "
        "scale_by_aggsoap",
    ),
}


def explain_foreign_arguments(
    optimizer: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Makes an optimizer answer an argument of its peers with what to write instead.

    The optimizer could take ``**kwargs`` and check them itself, but
    ``optax.inject_hyperparams`` cannot handle such a signature.
    """
    name = optimizer.__name__
    whole = name.removeprefix("scale_by_")
    advice = _SOAP_ADVICE if whole == "aggsoap" else _ADVICE
    parameters = inspect.signature(optimizer).parameters
    positional = [p.name for p in parameters.values() if p.kind != p.KEYWORD_ONLY]
    other_advice = f"leave it out, or write one of {', '.join(parameters)}"

    @functools.wraps(optimizer)
    def checked_optimizer(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if len(args) > len(positional):
            raise TypeError(
                f"{name}() takes only {' and '.join(positional)} by position. Leave "
                "out a momentum such as b1, and name every other argument"
            )
        sentences = [
            f"{name}() has no argument {argument!r}: "
            + advice.get(argument, other_advice).format(whole=whole)
            for argument in kwargs
            if argument not in parameters
        ]
        if sentences:
            raise TypeError(". ".join(sentences))
        return optimizer(*args, **kwargs)

    return checked_optimizer


def warn_of_soaps_pair(betas: Vector) -> None:
    """Like `warn_of_adams_pair`, and also for SOAP's pairs, where b1 may exceed b2."""
    is_pair = isinstance(betas, tuple | list) and len(betas) == 2
    if is_pair and not is_traced(betas) and min(betas) >= 0.95:
        warn(
            f"betas={betas!r} looks like SOAP's (b1, b2), but here each beta is the "
            "momentum of one buffer. To move from SOAP, leave betas out"
        )
    else:
        warn_of_adams_pair(betas)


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
