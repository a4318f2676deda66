"""`aggadam`: AdamW with the aggregated momentum in place of its first moment.

A parameter takes the momentum of warmup.py, divides it by the gradient's RMS, and takes
the descent of descent.py. This file has that step, then a tree of parameters, then the
two public functions.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.tree_util import KeyPath

from agghb_optax._checks import (
    check_non_negative_or_traced,
    is_traced,
    known_entries,
    rounding_hint,
)
from agghb_optax._dtypes import cast
from agghb_optax._transform import unstacked
from agghb_optax._transform.adaptive import habits, rms
from agghb_optax._transform.adaptive.defaults import Default
from agghb_optax._transform.adaptive.descent import (
    Descent,
    DescentOptions,
    Mask,
    check_descent,
    descend,
    descents_at,
)
from agghb_optax._transform.adaptive.moments import (
    init_state,
    next_state,
    require_shape,
    split_state,
)
from agghb_optax._transform.adaptive.warmup import (
    MomentumRule,
    Warmup,
    check_warmup,
    momentum_rule_at,
)
from agghb_optax._transform.state import ScaleByAggAdamState, check_state
from agghb_optax._transform.trees import leaves
from agghb_optax._types import Scalar, ScalarOrSchedule, Vector

# One parameter


class Moments(NamedTuple):
    """One parameter's part of the state. A matrix of `aggmuon` has no ``nu``."""

    buffers: unstacked.Buffers
    nu: jax.Array | optax.MaskedNode


class Coefficients(NamedTuple):
    """The numbers that all parameters share in one step.

    Attributes:
        bias_correction: ``1 / sqrt(1 - b2**(count + 1))``.
    """

    momentum_rule: MomentumRule
    b2: jax.Array
    bias_correction: jax.Array
    epsilons: rms.Epsilons


class Hyperparams(NamedTuple):
    """The arguments of `aggadam` that shape its direction, checked."""

    warmup: Warmup
    b2: Scalar
    epsilons: rms.Epsilons


@jax.jit
def coefficients_at(hyperparams: Hyperparams, count: jax.Array) -> Coefficients:
    """Returns the coefficients of the step that follows ``count`` earlier ones."""
    b2 = cast(hyperparams.b2, float)
    return Coefficients(
        momentum_rule=momentum_rule_at(hyperparams.warmup, count),
        b2=b2,
        bias_correction=jax.lax.rsqrt(1 - b2 ** (cast(count, float) + 1)),
        epsilons=hyperparams.epsilons.as_arrays(),
    )


# With jit, an eager caller dispatches once for each parameter, and a jitted caller
# traces once for each shape.
@functools.partial(jax.jit, static_argnames="update_dtype")
def adam_step(
    coefficients: Coefficients,
    descent: Descent | None,
    moments: Moments,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, Moments]:
    """Returns one parameter's update and its new moments."""
    momentum, buffers = coefficients.momentum_rule.advance(moments.buffers, grad)

    nu = rms.average_square(moments.nu, cast(grad, momentum.dtype), coefficients.b2)
    direction = rms.divide_by_rms(
        momentum, nu, coefficients.epsilons, coefficients.bias_correction
    )

    update = descend(descent, direction, update_dtype)
    return update, Moments(buffers, cast(nu, moments.nu.dtype))


# A tree of parameters


def _transformation(
    hyperparams: Hyperparams,
    layout: unstacked.UnstackedLayout,
    descent_options: DescentOptions | None,
) -> optax.GradientTransformationExtraArgs:
    """Returns `aggadam`, or with no ``descent_options`` `scale_by_aggadam`."""

    def init(params: optax.Params) -> ScaleByAggAdamState:
        def zero_nu(path: KeyPath, param: jax.Array) -> jax.Array:
            return rms.zero_second_moment(param, layout.accumulator_dtype)

        return init_state(ScaleByAggAdamState, layout, params, nu=zero_nu)

    def update(
        updates: optax.Updates,
        state: ScaleByAggAdamState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, ScaleByAggAdamState]:
        check_state(state, ScaleByAggAdamState)
        grads = updates
        coefficients = coefficients_at(hyperparams, state.count)
        descent_of = descents_at(descent_options, state.count, grads)

        def step(leaf: leaves.Leaf, moments: Moments) -> tuple[jax.Array, Moments]:
            require_shape("nu", leaf.path, moments.nu, np.shape(leaf.grad))
            return adam_step(
                coefficients, descent_of(leaf), moments, leaf.grad, leaf.update_dtype
            )

        all_moments = split_state(state, Moments, layout, grads)
        updates, all_moments = leaves.map_trainable(step, grads, params, all_moments)
        return updates, next_state(state, layout, all_moments)

    return optax.GradientTransformationExtraArgs(init, update)


# The public functions


@habits.explain_foreign_arguments
def scale_by_aggadam(
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: Scalar = 0.25,
    warmup_steps: Scalar = 600,
    b2: Scalar = 0.99,
    eps: Scalar = 1e-8,
    eps_root: Scalar | Default = Default(0.0),
    accumulator_dtype: jax.typing.DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the aggregated momentum over the gradient's RMS.

    This is `aggadam` without the learning rate, its minus sign and the weight decay.
    The arguments are described there.

    Examples:
        >>> import jax.numpy as jnp
        >>> tx = scale_by_aggadam(betas=(0.0, 0.5), power=1)
        >>> direction, state = tx.update(jnp.array([8.0, -0.1]), tx.init(jnp.zeros(2)))
        >>> print("{:.2f} {:.2f}".format(*direction))
        0.75 -0.75
    """
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps, eps_root)
    layout = unstacked.layout_for(betas, accumulator_dtype)
    return _transformation(hyperparams, layout, descent_options=None)


@habits.explain_foreign_arguments
def aggadam(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: Scalar = 0.25,
    warmup_steps: Scalar = 600,
    b2: Scalar = 0.99,
    eps: Scalar = 1e-8,
    eps_root: Scalar | Default = Default(0.0),
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW with an aggregated, warmed-up momentum in place of its first moment.

    Coming from Adam or AdamW, keep the learning rate and its schedule.

    At step k = 0, 1, ..., each parameter takes::

        V[i]      = beta[i] * V[i] + gradient
        momentum  = sum(horizon[i]**-power * V[i] for each i) / normaliser
        nu        = b2 * nu + (1 - b2) * abs(gradient)**2
        direction = momentum / (sqrt(nu / (1 - b2**(k + 1)) + eps_root) + eps)
        update    = -learning_rate * (direction + weight_decay * parameter)

    A buffer's horizon is ``1 / (1 - beta)``: about the number of gradients that it
    sums. Each horizon starts at no more than 10, and grows linearly to that of the
    given beta. The normaliser is the sum of ``horizon**(1 - power)`` at the start.

    Under a constant gradient and at the defaults, the first step is 0.17 of Adam's.
    After 20 steps it equals Adam's, and in a long run it grows to 3.1 times that. So in
    a long run, half of Adam's learning rate is a second thing to try.

    Args:
        learning_rate: A scalar, or a schedule of the step count.
        betas: The buffers' momentum factors, each in [0, 1). A Python zero in a tuple
            or list needs no buffer, so ``(0, 0.99)`` has a state as small as Adam's.
            Two rising betas such as ``(0.9, 0.95)`` look like Adam's b1 and b2, and get
            a warning. Pass them as an array if you mean them.
        power: A number >= 0. At 0 the buffers count equally, as in `agghb`. At 1 each
            is a moving average.
        warmup_steps: The steps over which the horizons grow. At 0 they start full.
        b2: The second moment's decay, below 1. It must be above ``max(betas)**2``, or
            the step after a rare gradient would never shrink.
        eps: A number >= 0 that is added to the divisor.
        eps_root: A number >= 0 that is added under the root, as in ``optax.adam``. To
            differentiate through the optimizer, give one such as 1e-12. At 0, that
            derivative is NaN wherever a gradient has been zero.
        weight_decay: As for ``optax.adamw``, but 0 by default. A scalar >= 0, or a
            schedule. ``update`` needs ``params`` unless it is a concrete 0.
        mask: Which leaves decay: booleans in a tree like the parameters or a prefix
            of it, or a function that makes one from such a tree. By default all.
        accumulator_dtype: As for `agghb`. The second moment is never below float32.

    Returns:
        An Optax transformation whose state is a `ScaleByAggAdamState`. Leaves and
        dtypes are treated as by `agghb`.

    Raises:
        ValueError: If a concrete argument is out of range. Traced values cannot be
            checked and pass through.
        TypeError: For an argument that only Optax's AdamW or Muon has. The message
            says what to write instead.

    Examples:
        >>> import jax.numpy as jnp
        >>> from agghb_optax import run
        >>> optimizer = aggadam(0.01, weight_decay=1e-4)
        >>> print(run(lambda x: x @ x, jnp.ones(3), optimizer, 500).loss[-1] < 1e-3)
        True

    References:
        Lucas et al., Aggregated Momentum, https://arxiv.org/abs/1804.00325

        Loshchilov and Hutter, Decoupled Weight Decay Regularization,
        https://arxiv.org/abs/1711.05101
    """
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps, eps_root)
    layout = unstacked.layout_for(betas, accumulator_dtype)
    descent_options = check_descent(learning_rate, weight_decay, mask)
    return _transformation(hyperparams, layout, descent_options)


def check_hyperparams(
    betas: Vector,
    power: Scalar,
    warmup_steps: Scalar,
    b2: Scalar,
    eps: Scalar,
    eps_root: Scalar | Default,
) -> Hyperparams:
    """Checks the arguments that `aggadam` and `aggmuon` share."""
    hyperparams = Hyperparams(
        warmup=check_warmup(betas, power, warmup_steps),
        b2=_check_b2(b2, betas),
        epsilons=rms.check_epsilons(eps, eps_root),
    )
    habits.warn_of_adams_pair(betas)
    return hyperparams


def _check_b2(value: Scalar, betas: Vector) -> Scalar:
    """Returns a b2 at which the RMS forgets more slowly than the momentum.

    After a single gradient, the momentum shrinks by its largest beta each step, and the
    RMS by ``sqrt(b2)``. Their ratio is the direction, which must shrink too.
    """
    b2 = check_non_negative_or_traced("b2", value)
    if is_traced(b2):
        return b2
    if b2 >= 1:
        raise ValueError(f"b2 must be below 1, got {value!r}{rounding_hint(value)}")
    largest_beta = known_entries("betas", betas).max(initial=0)
    if largest_beta == 0 or b2 > largest_beta**2:
        return b2
    message = (
        f"b2={b2:g} is too small for a beta of {largest_beta:g}. The RMS would forget "
        "a large gradient sooner than the momentum does, and the steps would grow"
    )
    advice = habits.adams_pair_advice(betas)
    if advice is not None:
        raise ValueError(f"{advice}. As it stands, {message}")
    if largest_beta <= 0.99:  # The default b2 then fits.
        message += ". If you come from Adam or Muon, leave b2 out"
    raise ValueError(
        f"{message}. To keep your other arguments, raise b2 above {largest_beta**2:g}. "
        f"To keep b2, lower the largest beta below {math.sqrt(b2):g}"
    )
