"""`aggmuon`: Muon with the aggregated momentum of `aggadam`.

A matrix takes the momentum of warmup.py, orthogonalises and scales it, and takes the
descent of descent.py. Every other leaf takes the step of `aggadam`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath

from agghb_optax._checks import check_non_negative_or_traced
from agghb_optax._dtypes import cast
from agghb_optax._transform import unstacked
from agghb_optax._transform.adaptive import habits, rms
from agghb_optax._transform.adaptive.defaults import Default, value_of
from agghb_optax._transform.adaptive.descent import (
    Descent,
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
from agghb_optax._transform.aggadam import (
    Coefficients,
    Moments,
    adam_step,
    check_hyperparams,
    coefficients_at,
)
from agghb_optax._transform.matrices.dimensions import (
    DimensionNumbers,
    Matrix,
    find_matrices,
    warn_if_none_is_picked,
)
from agghb_optax._transform.matrices.hidden import default_matrices
from agghb_optax._transform.matrices.newton_schulz import (
    Iterations,
    check_iterations,
    orthogonalise,
)
from agghb_optax._transform.state import AggMuonState, check_state
from agghb_optax._transform.trees import leaves
from agghb_optax._types import Scalar, ScalarOrSchedule, Vector


def _scale(matrix: Matrix, consistent_rms: Scalar | None) -> Scalar:
    """Returns the factor for an orthogonalised matrix, by either of Optax's rules."""
    if consistent_rms is None:
        return math.sqrt(max(1, matrix.fan_out / matrix.fan_in))
    # An orthogonal matrix has the RMS 1 / sqrt(max(rows, columns)).
    return consistent_rms * math.sqrt(max(matrix.fan_in, matrix.fan_out))


# With jit, an eager caller dispatches once for each parameter, and a jitted caller
# traces once for each shape.
@functools.partial(jax.jit, static_argnames=("matrix", "update_dtype"))
def _muon_step(
    matrix: Matrix,
    scale: Scalar,
    iterations: Iterations,
    coefficients: Coefficients,
    descent: Descent | None,
    moments: Moments,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, Moments]:
    """Returns one matrix's update and its new moments."""
    momentum, buffers = coefficients.momentum_rule.advance(moments.buffers, grad)

    epsilons = coefficients.epsilons
    eps = cast(epsilons.eps, jnp.finfo(momentum.dtype).dtype)
    orthogonal = orthogonalise(
        momentum, matrix, iterations, eps, epsilons.is_differentiable_at_zero
    )
    direction = cast(scale, orthogonal.dtype) * orthogonal

    return descend(descent, direction, update_dtype), moments._replace(buffers=buffers)


# A Default is a number that optax.inject_hyperparams does not put in the state.
@habits.explain_foreign_arguments
def aggmuon(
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
    muon_weight_dimension_numbers: DimensionNumbers | None = None,
    consistent_rms: Scalar | Default | None = Default(0.2),
    ns_steps: Scalar | Default = Default(5),
    adam_learning_rate: ScalarOrSchedule | None = None,
    adam_weight_decay: ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Muon with the momentum of `aggadam`, and `aggadam` for what is not a matrix.

    A matrix keeps no second moment. Its momentum is orthogonalised instead::

        direction = consistent_rms * sqrt(max(rows, columns)) * newton_schulz(momentum)

    It is for those who use Muon, or who will tune a learning rate. Adam's rate is often
    too small for it in a short run.

    Coming from ``optax.contrib.muon``, keep the learning rate. Also pass
    ``consistent_rms=None`` and ``adam_weight_decay=0.0`` unless you set them already.
    Those are Optax's defaults, and ours differ. Optax also treats a leaf with two axes
    as a matrix if a side is shorter than 4. ``muon_weight_dimension_numbers`` can do
    that here.

    Inside ``shard_map`` it takes each shard for a whole matrix, as Optax's Muon does.
    The arguments that are not described here are those of `aggadam`.

    Args:
        muon_weight_dimension_numbers: Which leaves are matrices, as for
            ``optax.contrib.muon``: a tree like the parameters or a prefix of it, or
            a function that makes one from such a tree. It holds an
            ``optax.contrib.MuonDimensionNumbers`` for a matrix, whose other axes
            count as a stack, and None for any other leaf. By default the matrices
            are the leaves with two axes, both at least 4 long, that are no bias or
            scale. So are the kernels of attention and of scanned layers, but not
            convolutions. `hidden_matrices` adds those, and leaves out embeddings.
        consistent_rms: The RMS of a matrix's direction. The default of 0.2 is about
            that of Adam's. With None, the orthogonalised momentum is instead scaled by
            ``sqrt(max(1, outputs / inputs))``, as Optax does by default.
        ns_steps: The number of Newton-Schulz iterations.
        adam_learning_rate: The learning rate of the leaves that are not matrices. By
            default it is ``learning_rate``.
        adam_weight_decay: The weight decay of the leaves that are not matrices. If it
            is given, ``weight_decay`` and ``mask`` apply to the matrices alone, as in
            Optax. By default those two apply to every leaf.
        eps_root: As for `aggadam`. Above 0, it also keeps the derivative finite where
            a whole matrix's momentum is zero.

    Returns:
        An Optax transformation whose state is an `AggMuonState`.

    Examples:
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
    hyperparams = check_hyperparams(betas, power, warmup_steps, b2, eps, eps_root)
    layout = unstacked.layout_for(betas, accumulator_dtype)
    iterations = check_iterations(value_of(ns_steps))
    target_rms = value_of(consistent_rms)
    if target_rms is not None:
        target_rms = check_non_negative_or_traced("consistent_rms", target_rms)

    choice = muon_weight_dimension_numbers
    if choice is None:
        choice = default_matrices

    matrix_options = check_descent(learning_rate, weight_decay, mask)
    if adam_learning_rate is None:
        adam_learning_rate = learning_rate
    if adam_weight_decay is None:
        other_options = check_descent(adam_learning_rate, weight_decay, mask, "adam_")
    else:
        other_options = check_descent(
            adam_learning_rate, adam_weight_decay, None, "adam_"
        )

    def init(params: optax.Params) -> AggMuonState:
        warn_if_none_is_picked(params, muon_weight_dimension_numbers)
        matrices = find_matrices(params, choice)

        def zero_nu(path: KeyPath, param: jax.Array) -> jax.Array | optax.MaskedNode:
            if path in matrices:
                return optax.MaskedNode()
            return rms.zero_second_moment(param, layout.accumulator_dtype)

        return init_state(AggMuonState, layout, params, nu=zero_nu)

    def update(
        updates: optax.Updates,
        state: AggMuonState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, AggMuonState]:
        check_state(state, AggMuonState)
        grads = updates
        matrices = find_matrices(grads, choice)
        coefficients = coefficients_at(hyperparams, state.count)
        descent_of_matrix = descents_at(matrix_options, state.count, grads)
        descent_of_other = descents_at(other_options, state.count, grads)

        def step(leaf: leaves.Leaf, moments: Moments) -> tuple[jax.Array, Moments]:
            if leaf.path not in matrices:
                require_shape("nu", leaf.path, moments.nu, np.shape(leaf.grad))
                descent = descent_of_other(leaf)
                return adam_step(
                    coefficients, descent, moments, leaf.grad, leaf.update_dtype
                )
            require_shape("nu", leaf.path, moments.nu, None)
            matrix = matrices[leaf.path]
            return _muon_step(
                matrix,
                _scale(matrix, target_rms),
                iterations,
                coefficients,
                descent_of_matrix(leaf),
                moments,
                leaf.grad,
                leaf.update_dtype,
            )

        all_moments = split_state(state, Moments, layout, grads)
        updates, all_moments = leaves.map_trainable(step, grads, params, all_moments)
        return updates, next_state(state, layout, all_moments)

    return optax.GradientTransformationExtraArgs(init, update)
