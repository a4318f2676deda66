"""What the compiler makes of the step: no copy on CPU, no workaround elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import make_step

from agghb_optax import ScaleByAggHBState, agghb, run, sweep

pytestmark = pytest.mark.cpu


def temporary_leaves(optimizer, dtype="float32", wrap=lambda step: step, side=512):
    """The donated step's scratch memory, in float32 copies of one parameter."""
    params = [
        jax.ShapeDtypeStruct(shape, dtype) for shape in [(side, side), (side**2,)]
    ]
    step = jax.jit(wrap(make_step(optimizer)), donate_argnums=(0, 1))
    compiled = step.lower(
        params, jax.eval_shape(optimizer.init, params), params
    ).compile()
    return compiled.memory_analysis().temp_size_in_bytes / (4 * side**2)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("m", [1, 2, 3, 4, 8, 12])
def test_no_copy_of_the_state(agghb, m, dtype):
    assert temporary_leaves(agghb(0.1, np.linspace(0.5, 0.9, m)), dtype) < 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda agghb: agghb(0.1),
        lambda agghb: agghb(0.1, (0.9, 0.9, 0.9)),
        pytest.param(
            lambda agghb: agghb(0.1, accumulator_dtype="bfloat16"), id="bfloat16"
        ),
        lambda agghb: agghb(optax.linear_schedule(0.1, 0, 10), weights=(1, 0, 3)),
        lambda agghb: optax.inject_hyperparams(agghb)(0.1, np.array([0, 0.9, 0.99])),
    ],
)
def test_no_copy_in_real_use(agghb, make):
    assert temporary_leaves(make(agghb)) < 0.01


def test_no_more_copies_than_sgd_after_clipping():
    # On JAX 0.10.0 the clipping takes scratch memory of its own.
    before = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.1)
    sgd = temporary_leaves(optax.chain(*before, optax.sgd(0.1, 0.9)))
    assert temporary_leaves(optax.chain(*before, agghb(0.1))) < sgd + 0.01


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("side", [128, 512])
@pytest.mark.filterwarnings("ignore:accumulator_dtype=float16 overflows")
def test_no_copy_of_a_stack_of_any_size_and_dtype(dtype, side):
    assert temporary_leaves(agghb(0.1, accumulator_dtype=dtype), side=side) < 0.01


def loop(step):
    return lambda params, state, grads: jax.lax.scan(
        lambda carry, _: (step(*carry, grads), None), (params, state), length=3
    )[0]


@pytest.mark.parametrize("wrap", [lambda step: step, loop], ids=["once", "scan"])
def test_separate_buffers_take_no_more_scratch_than_adam(lenient, wrap):
    before = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.1)
    ours, adam = (
        temporary_leaves(optax.chain(*before, last), wrap=wrap)
        for last in (agghb(0.1, stacked=False), optax.adam(0.1))
    )
    assert ours < adam + 0.01


def test_no_copy_inside_scan():
    # The compiler must not hoist a stack of copies of the gradient out of the loop.
    assert temporary_leaves(agghb(0.1), wrap=loop) < 0.01


@pytest.mark.skipif(jax.__version_info__ >= (0, 12, 2), reason="it makes no such copy")
def test_the_check_sees_the_copy_that_a_plain_step_makes():
    def update(grads, state, params):
        betas = jnp.array([0.0, 0.9, 0.99])
        advance = lambda g, v: jax.vmap(lambda beta, v: beta * v + g)(betas, v)
        new = jax.tree.map(advance, grads, state[0].momentum)
        updates = jax.tree.map(lambda v: v[0] + v[1] + v[2], new)
        return updates, (ScaleByAggHBState(new), state[1])

    assert temporary_leaves(optax.GradientTransformation(agghb(0.1).init, update)) >= 3


def quartic(x):
    return jnp.sum(x**4)


PROGRAMS = {
    "step": lambda x: make_step(agghb(0.1))(x, agghb(0.1).init(x), x),
    "run": lambda x: run(quartic, x, agghb(0.01), 25, record_every=10),
    "sweep": lambda x: sweep(quartic, x, agghb, jnp.array([0.01, 0.02]), 25),
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_the_cpu_program_has_the_workaround(program, platform):
    exported = jax.export.export(jax.jit(program), platforms=[platform])(jnp.ones(8))
    text = exported.mlir_module()
    assert ("optimization_barrier" in text) == (platform == "cpu")


def test_one_export_serves_all_platforms():
    program, x = jax.jit(PROGRAMS["run"]), jnp.ones(8)
    exported = jax.export.export(program, platforms=["cpu", "cuda", "tpu"])(x)
    np.testing.assert_allclose(exported.call(x).loss, program(x).loss, rtol=1e-6)
