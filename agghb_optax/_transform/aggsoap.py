"""`aggsoap`: SOAP with the aggregated momentum of `aggadam`.

A parameter's gradient is rotated into the bases of soap/bases.py. There it takes the
momentum of warmup.py, and is divided by its RMS. It is rotated back for the descent of
descent.py. That step is in soap/step.py. This file has the tree of parameters, and then
the two public functions.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.lax import PrecisionLike
from jax.tree_util import KeyPath

from agghb_optax._checks import check_count, is_traced
from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._transform import unstacked
from agghb_optax._transform.adaptive import habits, rms
from agghb_optax._transform.adaptive.defaults import Default, value_of
from agghb_optax._transform.adaptive.descent import (
    DescentOptions,
    Mask,
    check_descent,
    descents_at,
)
from agghb_optax._transform.adaptive.moments import (
    init_state,
    next_state,
    other_matrices_error,
    require_shape,
    split_state,
)
from agghb_optax._transform.adaptive.warmup import Warmup, check_warmup
from agghb_optax._transform.matrices.dimensions import (
    DimensionNumbers,
    warn_if_none_is_picked,
)
from agghb_optax._transform.soap import bases, blocks
from agghb_optax._transform.soap.refresh import refresh_if_due
from agghb_optax._transform.soap.sides import Sides, find_sides
from agghb_optax._transform.soap.step import (
    Moments,
    coefficients_at,
    soap_step,
)
from agghb_optax._transform.state import ScaleByAggSoapState, check_state
from agghb_optax._transform.trees import align, leaves
from agghb_optax._types import Scalar, ScalarOrSchedule, Vector


class _Options(NamedTuple):
    """The arguments of `scale_by_aggsoap`, checked.

    Attributes:
        max_side, block_size: Only ``init`` needs their values. After that, the state
            shows the bases' shapes, so ``optax.inject_hyperparams`` may trace these.
    """

    warmup: Warmup
    epsilons: rms.Epsilons
    layout: unstacked.UnstackedLayout
    dimension_numbers: DimensionNumbers | None
    refresh_every: Scalar
    max_side: Scalar
    block_size: Scalar | None
    precision: PrecisionLike


def _init(options: _Options, params: optax.Params) -> ScaleByAggSoapState:
    """Returns a state in which each basis is the identity, and all else is zero."""
    accumulator_dtype = options.layout.accumulator_dtype
    max_side = _require_static("max_side", options.max_side)
    block_size = None
    if options.block_size is not None:
        block_size = _require_static("block_size", options.block_size)
    warn_if_none_is_picked(params, options.dimension_numbers)
    sides_of = find_sides(params, options.dimension_numbers)

    def zero_nu(path: KeyPath, param: jax.Array) -> jax.Array:
        return rms.zero_second_moment(param, accumulator_dtype)

    def zero_grams(path: KeyPath, param: jax.Array) -> bases.PerSide:
        if not is_inexact(param) or not sides_of[path].axes_by_side:
            return ()
        buffer = leaves.zero_buffer(param, accumulator_dtype)
        # Unlike jnp.zeros, a sum is replicated over the parameter's own devices.
        zero = cast(buffer.sum(), working_dtype(param, buffer))
        zeros = functools.partial(jnp.broadcast_to, zero)
        return tuple(
            blocks.make_square(zeros, shape, block_size)
            if 1 < shape[-1] <= max_side
            else None
            for shape in sides_of[path].basis_shapes
        )

    def identities(path: KeyPath, param: jax.Array) -> bases.PerSide:
        return jax.tree.map(bases.identity_like, zero_grams(path, param))

    state = init_state(
        ScaleByAggSoapState,
        options.layout,
        params,
        fast_nu=zero_nu,
        slow_nu=zero_nu,
        grams=zero_grams,
        bases=identities,
    )
    if not jax.tree.leaves(params):
        # optax.tree_map_params passes such a tree, to learn which fields are shaped
        # like the parameters. An array tells it that these two are not.
        return state._replace(grams=jnp.zeros(()), bases=jnp.zeros(()))
    return state


def _require_static(name: str, count: Scalar) -> int:
    if is_traced(count):
        raise ValueError(
            f"{name} must be static, since it decides the shapes of the state. With "
            f"optax.inject_hyperparams, write static_args={name!r}"
        )
    return check_count(name, count, minimum=0)


def _transformation(
    options: _Options, descent_options: DescentOptions | None
) -> optax.GradientTransformationExtraArgs:
    """Returns `aggsoap`, or with no ``descent_options`` `scale_by_aggsoap`."""

    def init(params: optax.Params) -> ScaleByAggSoapState:
        return _init(options, params)

    def update(
        updates: optax.Updates,
        state: ScaleByAggSoapState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, ScaleByAggSoapState]:
        check_state(state, ScaleByAggSoapState)
        grads = updates
        if not jax.tree.leaves(grads):
            return grads, state._replace(count=optax.safe_increment(state.count))
        sides_of = find_sides(grads, options.dimension_numbers)
        with_bases, without_bases = (
            coefficients_at(options.warmup, options.epsilons, state.count, has_bases)
            for has_bases in (True, False)
        )
        descent_of = descents_at(descent_options, state.count, grads)

        all_moments = split_state(state, Moments, options.layout, grads)
        moments_of = dict(zip(align.by_path(grads), all_moments, strict=True))
        trainable = leaves.trainable_paths(grads, params, all_moments)
        for path in trainable:
            _require_fit(path, sides_of[path], moments_of[path])

        # A refresh needs a gradient to learn from, so the cycle starts at a count of 1.
        rotated = [path for path in trainable if moments_of[path].has_bases]
        refreshed = refresh_if_due(
            tuple(sides_of[path] for path in rotated),
            options.precision,
            with_bases,
            [moments_of[path] for path in rotated],
            is_due=(state.count - 1) % cast(options.refresh_every, jnp.int32) == 0,
        )
        moments_of.update(zip(rotated, refreshed, strict=True))

        def step(leaf: leaves.Leaf, moments: Moments) -> tuple[jax.Array, Moments]:
            return soap_step(
                sides_of[leaf.path],
                options.precision,
                with_bases if moments.has_bases else without_bases,
                descent_of(leaf),
                moments,
                leaf.grad,
                leaf.update_dtype,
            )

        updates, all_moments = leaves.map_trainable(
            step, grads, params, list(moments_of.values())
        )
        return updates, next_state(state, options.layout, all_moments)

    return optax.GradientTransformationExtraArgs(init, update)


def _require_fit(path: KeyPath, sides: Sides, moments: Moments) -> None:
    """Refuses moments that were made for another shape, or for other sides."""
    require_shape("fast_nu", path, moments.fast_nu, sides.shape)
    if len(moments.bases) != len(sides.basis_shapes):
        raise other_matrices_error(
            "bases", path, f"{len(sides.basis_shapes)} sides", len(moments.bases)
        )
    for basis, shape in zip(moments.bases, sides.basis_shapes, strict=True):
        if basis is not None and (found := blocks.whole_shape(basis)) != shape:
            raise other_matrices_error("bases", path, f"shape {shape}", found)


# The public functions


@habits.explain_foreign_arguments
def scale_by_aggsoap(
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: Scalar = 0.25,
    warmup_steps: Scalar = 600,
    eps: Scalar = 1e-8,
    eps_root: Scalar | Default = Default(0.0),
    accumulator_dtype: jax.typing.DTypeLike | None = None,
    muon_weight_dimension_numbers: DimensionNumbers | None = None,
    refresh_every: Scalar | Default = Default(10),
    max_side: Scalar | Default = Default(4096),
    block_size: Scalar | None = None,
    precision: PrecisionLike = "highest",
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the aggregated momentum over its RMS, in SOAP's bases.

    This is `aggsoap` without the learning rate, its minus sign and the weight decay.
    The arguments are described there.

    Examples:
        >>> state = scale_by_aggsoap(max_side=100).init(jnp.zeros((5000, 8)))
        >>> print(jax.tree.map(jnp.shape, state.bases))
        (None, (8, 8))
    """
    options = _check_options(
        betas,
        power,
        warmup_steps,
        eps,
        eps_root,
        accumulator_dtype,
        muon_weight_dimension_numbers,
        refresh_every,
        max_side,
        block_size,
        precision,
    )
    return _transformation(options, descent_options=None)


@habits.explain_foreign_arguments
def aggsoap(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    power: Scalar = 0.25,
    warmup_steps: Scalar = 600,
    eps: Scalar = 1e-8,
    eps_root: Scalar | Default = Default(0.0),
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
    muon_weight_dimension_numbers: DimensionNumbers | None = None,
    refresh_every: Scalar | Default = Default(10),
    max_side: Scalar | Default = Default(4096),
    block_size: Scalar | None = None,
    precision: PrecisionLike = "highest",
) -> optax.GradientTransformationExtraArgs:
    """SOAP with the momentum of `aggadam`.

    SOAP is Adam in the eigenbases of the gradient's Gram matrices. For a matrix with
    the gradient G and the orthogonal bases P and Q, a step is::

        H         = P.T @ G @ Q
        momentum  = that of aggadam, of H
        fast      = 0.9 * fast + 0.1 * abs(H)**2
        slow      = max(betas) * slow + (1 - max(betas)) * abs(H)**2
        nu        = 0.9 * fast + 0.1 * slow, each with Adam's bias correction
        direction = P @ (momentum / (sqrt(nu + eps_root) + eps)) @ Q.T
        update    = -learning_rate * (direction + weight_decay * parameter)

    So there is no ``b2`` to choose, and once a gradient stops, the step fades for any
    betas. A vector takes the same step with no bases.

    The Gram matrices ``G @ G.T`` and ``G.T @ G`` are averaged with a decay of 0.95. A
    matrix's first gradient enters only those, so its first direction is zero. The bases
    start as the identity, and steps 2, 12, 22 and so on begin with a *refresh*. That is
    one step of subspace iteration towards the eigenvectors of the Gram matrices. The
    moments are carried over to the new bases.

    A row or a column whose gradient has always been zero stays put. An entry of the
    gradient is cut to about ``1e19 / sqrt(size)`` in float32, so that no Gram matrix
    overflows.

    At the default betas, an m × n matrix has a state of ``4*m*n + 2*m**2 + 2*n**2``
    numbers, less the term of a side that has no basis. In blocks of b, a side's term is
    at most ``2*b*m``. On a mesh, ``init`` replicates the Gram matrices and the bases,
    and `state_shardings` can spread their blocks. Inside ``shard_map`` each shard
    counts as a whole matrix. The arguments that are not described here are those of
    `aggadam`.

    Args:
        muon_weight_dimension_numbers: The matrices and their axes, as for `aggmuon`.
            Each matrix of a stack gets its own bases, and a leaf that is no matrix gets
            none. By default, each axis is a side if the leaf has two or more axes. That
            suits dense layers and convolutions in any layout, but not scanned layers.
        refresh_every: The steps between two refreshes of the bases.
        max_side: The length of the longest side that gets a basis. A longer one, such
            as a vocabulary, stays unrotated, and so does a side of length 1. ``init``
            reads it, and the state keeps it.
        block_size: If given, a longer side is cut into blocks of this size, and a last
            one with the rest. Each block has its own Gram matrix and basis, which saves
            memory and time. A side that is longer than ``max_side`` still gets none.
            ``init`` reads it, and the state keeps it.
        precision: That of the matrix products outside the QR, as for ``jnp.matmul``. An
            accelerator is faster at a lower one, but rounds to 8 or 11 bits. That hides
            the small eigenvalues, and leaks the large directions into the small ones.

    Returns:
        An Optax transformation whose state is a `ScaleByAggSoapState`.

    Examples:
        >>> from agghb_optax import run
        >>> mixing = jnp.tri(4)
        >>> loss = lambda w: jnp.sum((mixing @ w - jnp.eye(4)) ** 2)
        >>> optimizer = aggsoap(lambda step: 0.1 * (1 - step.astype(float) / 300))
        >>> print(run(loss, jnp.zeros((4, 4)), optimizer, 300).loss[-1] < 1e-4)
        True

    References:
        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam,
        https://arxiv.org/abs/2409.11321
    """
    options = _check_options(
        betas,
        power,
        warmup_steps,
        eps,
        eps_root,
        accumulator_dtype,
        muon_weight_dimension_numbers,
        refresh_every,
        max_side,
        block_size,
        precision,
    )
    return _transformation(options, check_descent(learning_rate, weight_decay, mask))


def _check_options(
    betas: Vector,
    power: Scalar,
    warmup_steps: Scalar,
    eps: Scalar,
    eps_root: Scalar | Default,
    accumulator_dtype: jax.typing.DTypeLike | None,
    muon_weight_dimension_numbers: DimensionNumbers | None,
    refresh_every: Scalar | Default,
    max_side: Scalar | Default,
    block_size: Scalar | None,
    precision: PrecisionLike,
) -> _Options:
    if block_size is not None:
        block_size = _check_count_or_traced("block_size", block_size, minimum=2)
    options = _Options(
        warmup=check_warmup(betas, power, warmup_steps),
        epsilons=rms.check_epsilons(eps, eps_root),
        layout=unstacked.layout_for(betas, accumulator_dtype),
        dimension_numbers=muon_weight_dimension_numbers,
        refresh_every=_check_count_or_traced("refresh_every", refresh_every, minimum=1),
        max_side=_check_count_or_traced("max_side", max_side, minimum=0),
        block_size=block_size,
        precision=_check_precision(precision),
    )
    habits.warn_of_soaps_pair(betas)
    return options


def _check_precision(precision: PrecisionLike) -> PrecisionLike:
    matmul = functools.partial(jnp.matmul, precision=precision)
    matrix = jax.ShapeDtypeStruct((1, 1), "float32")
    try:
        jax.eval_shape(matmul, matrix, matrix)
    except ValueError:
        raise ValueError(
            "precision must be one that jnp.matmul takes, such as 'highest', 'high' "
            f"or 'default', got {precision!r}"
        ) from None
    return precision


def _check_count_or_traced(name: str, value: Scalar | Default, minimum: int) -> Scalar:
    count = value_of(value)
    return count if is_traced(count) else check_count(name, count, minimum)
