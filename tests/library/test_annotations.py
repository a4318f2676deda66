"""Every form of sharding annotation, and the places where the CPU hint cannot apply."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.experimental import checkify
from jax.experimental.layout import Format, Layout
from jax.sharding import AxisType, NamedSharding
from optional_nnx import SHARDS_EAGERLY, nnx
from oracle import descend, numpy_iterates

from agghb_optax import agghb, state_shardings

pytestmark = pytest.mark.usefixtures("lenient")


def make_mesh(kind=AxisType.Auto):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind,) * 2)


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.cpu
def test_an_nnx_layer_inside_linen(twins, kind, m):
    init = nnx.with_partitioning(nn.initializers.ones, ("x", None))
    layer = nnx.bridge.to_linen(nnx.Linear, 4, 4, use_bias=False, kernel_init=init)
    optimizer, peer = twins(m)
    with jax.set_mesh(make_mesh()):
        params = layer.init(jax.random.key(0), jnp.ones((1, 4)))["params"]
        specs = nn.get_partition_spec(optimizer.init(params))
        axis = (None,) * (kind == "stacked")
        assert set(jax.tree.leaves(specs)) - {P()} == {P(*axis, "x", None)}
        (moved,) = jax.tree.leaves(descend(optimizer, params, 1)[0])
    np.testing.assert_allclose(moved, descend(peer, np.ones((4, 4)), 1)[0], 1e-5)


@pytest.mark.cpu
def test_an_nnx_variable_keeps_its_other_metadata():
    with jax.set_mesh(make_mesh()):
        rules = (("rows", "x"),)
        init = nnx.with_partitioning(
            jnp.ones, ("rows", None), sharding_rules=rules, tag=7
        )
        (box,) = agghb(0.1).init([nnx.Param(init((4, 4)))])[0].momentum
    assert jax.tree.leaves(nnx.get_partition_spec(box)) == [P(None, "x", None)]
    assert box.tag == 7


@pytest.mark.parametrize("names", [["x"], "x"], ids=repr)
def test_names_in_a_list_or_a_string(names):
    param = nnx.Param(jnp.ones(4))
    key = "out_sharding" if SHARDS_EAGERLY else "sharding_names"
    param = param.replace(jnp.ones(4), **{key: names})
    assert agghb(0.1).init(param)[0].momentum.get_metadata()[key] == (None, "x")


def test_nested_boxes_and_a_box_without_names():
    inner = nn.Partitioned(jnp.ones((2, 2)), ("x", None))
    params = [nn.Partitioned(inner, (None, "y")), nn.Partitioned(jnp.ones(2), None)]
    moved, state = descend(agghb(0.5), params, 1)
    nested, bare = state[0].momentum
    assert (nested.names, nested.value.names) == ((None, None, "y"), (None, "x", None))
    assert bare.names is None
    np.testing.assert_allclose(moved[0].value.value, 0.5)


@pytest.mark.cpu
def test_state_shardings_keeps_all_that_is_said():
    mesh, optimizer = make_mesh(AxisType.Explicit), agghb(lambda _: 0.1)
    host = lambda *names: NamedSharding(mesh, P(*names), memory_kind="pinned_host")
    device = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    for given, expected, rest in [
        (P("x", unreduced={"y"}), P(None, "x", unreduced={"y"}), P()),
        (P("x", reduced={"y"}), P(None, "x", reduced={"y"}), P()),
        (P(("x", "y"), P.UNCONSTRAINED), P(None, ("x", "y"), P.UNCONSTRAINED), P()),
        (host("x"), host(None, "x"), host()),
        (
            Format(Layout((1, 0)), host("x")),
            Format(Layout((0, 2, 1)), host(None, "x")),
            host(),
        ),
        (Format(None, host("x")), Format(None, host(None, "x")), host()),
        (device, device, device),
    ]:
        buffers, schedule = state_shardings(optimizer, np.ones((4, 4)), given)
        assert (buffers.momentum, schedule.count) == (expected, rest)


@pytest.mark.skipif(not SHARDS_EAGERLY, reason="only names here")
@pytest.mark.parametrize("form", ["spec", "sharding", "format"])
@pytest.mark.cpu
def test_nnx_takes_more_than_names(form):
    def annotation(*names):
        sharding = NamedSharding(mesh, P(*names))
        layout = Layout(tuple(range(len(names))))
        return {
            "spec": P(*names),
            "sharding": sharding,
            "format": Format(layout, sharding),
        }[form]

    mesh = make_mesh()
    param = nnx.Param(
        jnp.ones((4, 4)), out_sharding=annotation("x", None), eager_sharding=False
    )
    assert agghb(0.1).init(param)[0].momentum.out_sharding == annotation(
        None, "x", None
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Named:
    """Names its array's axes, as Haliax does, in a way that we cannot know."""

    array: jax.Array
    axes: tuple = dataclasses.field(metadata={"static": True})


@pytest.mark.cpu
def test_an_unknown_container_needs_separate_buffers(agghb, stacked):
    mesh, optimizer = make_mesh(), agghb(0.5)

    def place(named):
        fits = named.array.ndim == len(named.axes)
        sharding = NamedSharding(mesh, P(*named.axes) if fits else P())
        return Named(jax.device_put(named.array, sharding), named.axes)

    params = place(Named(jnp.ones((8, 4)), ("x", None)))
    state = jax.tree.map(
        place, optimizer.init(params), is_leaf=lambda x: type(x) is Named
    )
    updates, _ = jax.jit(optimizer.update)(params, state)
    np.testing.assert_allclose(updates.array, -0.5)
    shards = {leaf.addressable_shards[0].data.shape for leaf in jax.tree.leaves(state)}
    assert shards == {(3, 8, 4) if stacked else (4, 4)}


def test_as_many_stacked_models_as_buffers(agghb, stacked):
    """Stacks need ``init`` under vmap. Separate buffers do not."""
    models, optimizer = jnp.arange(6.0).reshape(3, 2), agghb(0.1)
    init = jax.vmap(optimizer.init) if stacked else optimizer.init
    mapped = optax.GradientTransformation(init, jax.vmap(optimizer.update))
    expected = numpy_iterates(lambda x: x, models, 5, 0.1, (0, 0.9, 0.99))[-1]
    np.testing.assert_allclose(descend(mapped, models)[0], expected, rtol=1e-5)


def first_update(optimizer, grad):
    return optimizer.update(grad, optimizer.init(grad))[0]


@pytest.mark.parametrize("shape", ["n, 4", "n, n + 1"])
@pytest.mark.cpu
def test_export_with_symbolic_shapes(agghb, shape):
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), "f")
    program = jax.jit(lambda g: first_update(agghb(0.1), g))
    exported = jax.export.export(program, platforms=["cpu", "tpu"])(spec)
    np.testing.assert_allclose(exported.call(jnp.ones((3, 4))), -0.1, rtol=1e-6)


@pytest.mark.parametrize("size", [8, 2**16])
@pytest.mark.parametrize("specs", [(P("x"), P()), (P(), P("x"))], ids=str)
@pytest.mark.cpu
def test_gradient_and_state_sharded_differently(agghb, size, specs):
    optimizer = agghb(0.1)
    with jax.set_mesh(make_mesh(AxisType.Explicit)):
        grad, param = (jax.device_put(np.ones(size, "f"), spec) for spec in specs)
        update, state = jax.jit(optimizer.update), optimizer.init(param)
        np.testing.assert_allclose(update(grad, state)[0], -0.1, rtol=1e-6)
        update.trace(grad, state).lower(lowering_platforms=("tpu",))


@pytest.mark.parametrize("size", [8, 2**16])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda g: checkify.checkify(f, checkify.float_checks)(g)[1],
        lambda f: lambda g: jax.linear_transpose(f, g)(g)[0],
        lambda f: lambda g: jax.linearize(f, g)[1](g),
        lambda f: jax.grad(lambda g: jax.checkpoint(f)(g).sum()),
        jax.disable_jit(),
    ],
    ids=["checkify", "transpose", "linearize", "checkpoint", "disable_jit"],
)
def test_other_transformations(agghb, size, transform):
    found = transform(lambda g: first_update(agghb(0.1), g))(jnp.ones(size))
    np.testing.assert_allclose(found, -0.1, rtol=1e-6)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="sgd needs a later JAX")
@pytest.mark.cpu
def test_a_reduced_spec(twins):
    (optimizer, peer), values = twins(3), np.tri(4, dtype="f")
    with jax.set_mesh(make_mesh(AxisType.Explicit)):
        grad = jax.reshard(jnp.asarray(values), P("y", None, reduced={"x"}))
        state = optimizer.init(grad)
        update, after = jax.jit(optimizer.update)(grad, state)
        types = lambda *trees: jax.tree.map(jax.typeof, trees)
        assert types(update, after) == types(grad, state)
    np.testing.assert_allclose(update, first_update(peer, values), atol=1e-6)
