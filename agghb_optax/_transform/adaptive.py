"""Adam and Muon with the aggregated momentum, as Optax gradient transformations."""

from typing import Any

import chex
import jax
import optax

from agghb_optax._hyperparams import Vector, check_learning_rate
from agghb_optax._transform import matrices
from agghb_optax._transform.adaptive_method import AdaptiveMethod
from agghb_optax._transform.adaptive_rule import check_hyperparams


def scale_by_aggadam(
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: chex.Numeric = 0.25,
    warmup_steps: chex.Numeric = 600,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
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
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps)
    return AdaptiveMethod(betas, hyperparams, accumulator_dtype).transformation(-1.0)


def aggadam(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: chex.Numeric = 0.25,
    warmup_steps: chex.Numeric = 600,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW with an aggregated, warmed-up momentum in place of its first moment.

    Each buffer's memory ``M = 1 / (1 - beta)`` starts at no more than 10 steps, and
    grows in a line to its full size. With ``b`` the betas of step k = 0, 1, ...::

        V[i]   = b[i] * V[i] + gradient
        d      = sum((1 - b)**power * V) / sum(min(M, 10)**(1 - power))
        nu     = b2 * nu + (1 - b2) * abs(gradient)**2
        u      = d / (sqrt(nu / (1 - b2**(k + 1))) + eps)
        update = -learning_rate * (u + weight_decay * parameter)

    At first d is a weighted mean of gradients, so Adam's rate carries over. At the
    defaults its gain then grows to 3.1, so try half of that rate too.

    Args:
        learning_rate: A scalar, or a schedule of the step count.
        betas: The buffers' momentum factors, each in [0, 1). A Python zero in a tuple
            or list needs no buffer, so ``(0, 0.99)`` takes Adam's memory.
        power: A number >= 0, as for `power_weights`.
        warmup_steps: The steps over which the memories grow. At 0 they start full.
        b2: The second moment's decay, below 1 and above ``max(betas)**2``.
        eps: A number >= 0 that is added to the divisor.
        weight_decay: As for ``optax.adamw``, but 0 by default. A scalar >= 0, or a
            schedule. Unless it is 0, ``update`` needs ``params``.
        mask: Which leaves decay: booleans in a tree like the parameters or a prefix
            of it, or a function that makes one from such a tree. By default all.
        accumulator_dtype: As for `agghb`. The second moment is never below float32.

    Returns:
        An Optax transformation whose state is a `ScaleByAggAdamState`. Leaves and
        dtypes are treated as by `agghb`.

    Raises:
        ValueError: If a concrete argument is out of range. Traced values cannot be
            checked and pass through.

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
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps)
    method = AdaptiveMethod(betas, hyperparams, accumulator_dtype)
    return method.transformation(check_learning_rate(learning_rate), weight_decay, mask)


def aggmuon(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: chex.Numeric = 0.25,
    warmup_steps: chex.Numeric = 600,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
    muon_weight_dimension_numbers: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Muon with the momentum of `aggadam`, and `aggadam` for what is not a matrix.

    A matrix keeps no second moment. Its momentum d is orthogonalised instead::

        u = 0.2 * sqrt(max(rows, columns)) * newton_schulz(d)

    That is about the size of Adam's step, so Adam's rate and weight decay carry over.

    Args:
        muon_weight_dimension_numbers: Which leaves are matrices, as for
            ``optax.contrib.muon``: a tree like the parameters or a prefix of it, or
            a function that makes one from such a tree. It holds an
            ``optax.contrib.MuonDimensionNumbers`` for a matrix, whose other axes
            count as a stack, and None for any other leaf. By default the matrices
            are the leaves with two axes, both at least 4 long.

    The other arguments are those of `aggadam`. The state is an `AggMuonState`.

    Examples:
        >>> import jax.numpy as jnp
        >>> params = {"embedding": jnp.ones((9, 4)), "kernel": jnp.ones((3, 3, 4, 8))}
        >>> kernel = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
        >>> axes = {"embedding": None, "kernel": kernel}
        >>> state = aggmuon(1e-3, muon_weight_dimension_numbers=axes).init(params)
        >>> print(state.nu["embedding"].shape, state.nu["kernel"])
        (9, 4) MaskedNode()

    References:
        Jordan, modded-nanogpt, https://github.com/KellerJordan/modded-nanogpt

        Liu et al., Muon is Scalable for LLM Training, https://arxiv.org/abs/2502.16982
    """
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps)
    axes = muon_weight_dimension_numbers
    method = AdaptiveMethod(
        betas, hyperparams, accumulator_dtype, matrices.usual if axes is None else axes
    )
    return method.transformation(check_learning_rate(learning_rate), weight_decay, mask)
