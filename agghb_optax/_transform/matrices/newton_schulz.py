"""Orthogonalising a matrix, by Optax's Newton-Schulz iteration."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from optax.contrib import MuonDimensionNumbers

from agghb_optax._checks import check_count, is_traced
from agghb_optax._transform.matrices.dimensions import Matrix
from agghb_optax._transform.trees.auto_axes import call_with_auto_axes
from agghb_optax._types import Scalar

# Optax's default: an iteration maps each singular value s to a s + b s**3 + c s**5.
_COEFFICIENTS = (3.4445, -4.7750, 2.0315)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iterations:
    """The number of iterations, in a form that can be passed to a jitted function.

    A concrete number goes in ``fixed``, which jit treats as static. Only a loop of
    known length has a derivative. A traced number goes in ``traced``.
    """

    fixed: int = dataclasses.field(default=0, metadata={"static": True})
    traced: jax.Array | None = None

    @property
    def count(self) -> int | jax.Array:
        return self.fixed if self.traced is None else self.traced


def check_iterations(ns_steps: Scalar) -> Iterations:
    if is_traced(ns_steps):
        return Iterations(traced=jnp.asarray(ns_steps).astype(jnp.int32))
    return Iterations(fixed=check_count("ns_steps", ns_steps, minimum=0))


def orthogonalise(
    array: jax.Array,
    matrix: Matrix,
    iterations: Iterations,
    eps: jax.Array,
    differentiable_at_zero: bool,
) -> jax.Array:
    """Brings a matrix's singular values near 1.

    Args:
        array: The matrix, or a stack of matrices.
        matrix: Which of its axes are the inputs and the outputs.
        iterations: The number of iterations.
        eps: Is added to the norm by which the matrix is first divided.
        differentiable_at_zero: Whether a matrix of zeros gets the derivative 0, at the
            cost of one more pass. Otherwise that of its norm is NaN.
    """
    # Optax 0.2.6 enlarges the result if it has more outputs than inputs. So the longer
    # side is called the input, which makes no difference in later versions.
    if matrix.fan_in >= matrix.fan_out:
        numbers = MuonDimensionNumbers(matrix.input_axes, matrix.output_axes)
    else:
        numbers = MuonDimensionNumbers(matrix.output_axes, matrix.input_axes)

    def iterate(array: jax.Array, iterations: Iterations, eps: jax.Array) -> jax.Array:
        # Optax 0.2.6 also transposes a complex matrix without conjugating it.
        if optax.__version__ == "0.2.6" and jnp.iscomplexobj(array):
            return _newton_schulz_in_real_numbers(numbers, array, iterations, eps)
        return _newton_schulz(numbers, array, iterations, eps)

    def iterate_unless_zero(
        array: jax.Array, iterations: Iterations, eps: jax.Array
    ) -> jax.Array:
        matrix_axes = (*matrix.input_axes, *matrix.output_axes)
        is_zero = jnp.sum(abs(array) ** 2, matrix_axes, keepdims=True) == 0
        nonzero_array = jnp.where(is_zero, 1, array)
        return jnp.where(is_zero, 0, iterate(nonzero_array, iterations, eps))

    function = iterate_unless_zero if differentiable_at_zero else iterate
    return call_with_auto_axes(function, array, iterations, eps, sharded_like=array)


def _newton_schulz(
    numbers: MuonDimensionNumbers,
    array: jax.Array,
    iterations: Iterations,
    eps: jax.Array,
    coefficients: tuple[float, float, float] = _COEFFICIENTS,
) -> jax.Array:
    """Runs Optax's iteration, which is all that Muon does if it has no momentum."""
    muon = optax.contrib.scale_by_muon(
        ns_coeffs=coefficients,
        ns_steps=iterations.count,
        beta=0.0,
        nesterov=False,
        eps=eps,
        weight_dimension_numbers=numbers,
    )
    with jax.numpy_dtype_promotion("standard"):
        orthogonal, _ = muon.update(array, muon.init(array))
    return orthogonal


def _newton_schulz_in_real_numbers(
    numbers: MuonDimensionNumbers,
    array: jax.Array,
    iterations: Iterations,
    eps: jax.Array,
) -> jax.Array:
    """Runs the iteration with each entry a + bi as the block [[a, -b], [b, a]].

    The blocks have each singular value twice, so their norm is larger by the root of 2.
    Dividing by it leaves all values too small by that factor. Other coefficients keep
    them at just that factor below the right ones, until it is undone at the end.
    """
    blocks = jnp.array([[array.real, -array.imag], [array.imag, array.real]])
    blocks = jnp.moveaxis(blocks, (0, 1), (-2, -1))
    block_numbers = MuonDimensionNumbers(
        reduction_axis=(*numbers.reduction_axis, array.ndim),
        output_axis=(*numbers.output_axis, array.ndim + 1),
    )
    a, b, c = _COEFFICIENTS
    factor = 2**0.5
    coefficients = (a, b * factor**2, c * factor**4)
    blocks = factor * _newton_schulz(
        block_numbers, blocks, iterations, factor * eps, coefficients
    )
    return jax.lax.complex(blocks[..., 0, 0], blocks[..., 1, 0])
