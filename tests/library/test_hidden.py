"""`hidden_matrices` on real models, and on the names and shapes of published ones."""

import ast
import functools
import warnings

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import traverse_util
from optax.contrib import MuonDimensionNumbers
from optional_nnx import nnx

from agghb_optax import aggmuon, aggsoap, hidden_matrices

pytestmark = pytest.mark.usefixtures("lenient")
KEY = jax.random.key(0)


def picked(params, **options):
    """The stack's shape, the inputs and the outputs of each matrix, by its name."""
    all_axes = jax.tree.structure(params).flatten_up_to(
        hidden_matrices(params, **options)
    )
    found = {}
    for (path, leaf), axes in zip(
        jax.tree.leaves_with_path(params), all_axes, strict=True
    ):
        if axes is not None:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            sides = [np.prod([leaf.shape[i] for i in side]) for side in axes]
            stack = [n for i, n in enumerate(leaf.shape) if i not in sum(axes, ())]
            found[name.removesuffix(".value").removeprefix("params.")] = (
                *stack,
                *sides,
            )
    return found


def shapes(by_name):
    return {name: jax.ShapeDtypeStruct(shape, "f") for name, shape in by_name.items()}


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None, "model"))
        x += nn.MultiHeadDotProductAttention(4, qkv_features=32, name="mix")(x)
        x = nn.Dense(24, kernel_init=boxed, name="query")(nn.LayerNorm()(x))
        return nn.Dense(16, name="out")(x) + nn.Conv(16, (3,))(x), None


class Linen(nn.Module):
    layers: int | None

    @nn.compact
    def __call__(self, tokens):
        block = Block
        if self.layers:
            block = nn.scan(
                Block,
                variable_axes={"params": 0},
                split_rngs={"params": True},
                length=self.layers,
                metadata_params={nn.PARTITION_NAME: None},
            )
        x, _ = block(name="block")(nn.Embed(50, 16)(tokens), None)
        return nn.Dense(50, name="head")(nn.RMSNorm()(x))


@pytest.mark.parametrize("layers", [None, 6])
def test_linen(layers):
    params = jax.eval_shape(Linen(layers).init, KEY, np.zeros((1, 8), int))
    stack = (layers,) if layers else ()
    sides = {
        "mix.out": (32, 16),
        "query": (16, 24),
        "out": (24, 16),
        "Conv_0": (72, 16),
    }
    sides |= {f"mix.{name}": (16, 32) for name in ("query", "key", "value")}
    assert picked(params) == {f"block.{k}.kernel": stack + v for k, v in sides.items()}


def test_nnx():
    class Nnx(nnx.Module):
        def __init__(self, rngs):
            self.tokens = nnx.Embed(50, 16, rngs=rngs)
            self.first = nnx.Conv(3, 16, (3, 3), rngs=rngs)
            self.mix = nnx.MultiHeadAttention(4, 16, rngs=rngs, decode=False)
            self.adapter = nnx.LoRA(16, 8, 24, rngs=rngs)
            self.last = nnx.Linear(16, 10, rngs=rngs)
            self.thin = nnx.Linear(16, 1, rngs=rngs)
            keys = jax.random.split(KEY, 5)
            stacked = lambda make: nnx.vmap(lambda key: make(rngs=nnx.Rngs(key)))(keys)
            self.scanned = stacked(functools.partial(nnx.Linear, 16, 24))
            self.kernels = stacked(functools.partial(nnx.Conv, 4, 8, (3, 3)))
            self.norms = stacked(functools.partial(nnx.LayerNorm, 16))

    model = nnx.eval_shape(lambda: Nnx(nnx.Rngs(0)))
    expected = {f"mix.{n}.kernel": (16, 16) for n in ("query", "key", "value", "out")}
    assert picked(nnx.state(model, nnx.Param), exclude="last") == expected | {
        "first.kernel": (27, 16),
        "adapter.lora_a": (16, 8),
        "adapter.lora_b": (8, 24),
        "scanned.kernel": (5, 16, 24),
        "kernels.kernel": (5, 36, 8),
    }


def test_equinox():
    def model():
        stacked = lambda make: eqx.filter_vmap(make)(jax.random.split(KEY, 5))
        return [
            eqx.nn.Embedding(50, 16, key=KEY),
            eqx.nn.Conv1d(4, 8, 5, key=KEY),
            eqx.nn.Conv2d(3, 8, 3, key=KEY),
            eqx.nn.MultiheadAttention(2, 16, key=KEY),
            eqx.nn.MLP(16, 2, 24, 1, key=KEY),
            stacked(lambda key: eqx.nn.Linear(16, 24, key=key)),
            stacked(lambda key: eqx.nn.LayerNorm(16)),
            stacked(lambda key: eqx.nn.Conv2d(4, 8, (1, 7), key=key)),
        ]

    names = "query", "key", "value", "output"
    assert picked(eqx.filter_eval_shape(model)) == {
        "1.weight": (20, 8),
        "2.weight": (27, 8),
        **{f"3.{name}_proj.weight": (16, 16) for name in names},
        "4.layers.0.weight": (16, 24),
        "5.weight": (5, 16, 24),
        "7.weight": (5, 28, 8),
    }


# The shape of each weight, and for a hidden one its inputs and outputs.
GPT2 = {
    "transformer.wte.weight": ((50257, 768), None),
    "transformer.wpe.weight": ((1024, 768), None),
    "transformer.h.0.ln_1.weight": ((768,), None),
    "transformer.h.0.attn.bias": ((1, 1, 1024, 1024), None),
    "transformer.h.0.attn.c_attn.weight": ((768, 2304), (768, 2304)),
    "transformer.h.0.attn.c_attn.bias": ((2304,), None),
    "transformer.h.0.mlp.c_fc.weight": ((768, 3072), (768, 3072)),
    "transformer.h.0.mlp.c_proj.weight": ((3072, 768), (3072, 768)),
    "transformer.h.0.mlp.c_fc.lora_A.weight": ((8, 768), (768, 8)),
    "lm_head.weight": ((50257, 768), None),
}
BERT = {
    "bert.embeddings.word_embeddings.weight": ((30522, 768), None),
    "bert.embeddings.position_embeddings.weight": ((512, 768), None),
    "bert.encoder.layer.0.attention.self.query.weight": ((768, 768), (768, 768)),
    "bert.encoder.layer.0.attention.output.dense.weight": ((768, 768), (768, 768)),
    "bert.encoder.layer.0.attention.output.LayerNorm.gamma": ((768,), None),
    "bert.encoder.layer.0.intermediate.dense.weight": ((3072, 768), (768, 3072)),
    "bert.encoder.layer.0.output.dense.weight": ((768, 3072), (3072, 768)),
    "cls.predictions.decoder.weight": ((30522, 768), None),
    "classifier.weight": ((5, 768), None),
}
LLAMA = {
    "model.embed_tokens.weight": ((128256, 2048), None),
    "model.layers.0.input_layernorm.weight": ((2048,), None),
    "model.layers.0.self_attn.k_proj.weight": ((512, 2048), (2048, 512)),
    "model.layers.0.self_attn.o_proj.weight": ((2048, 2048), (2048, 2048)),
    "model.layers.0.mlp.gate_proj.weight": ((8192, 2048), (2048, 8192)),
    "model.layers.0.mlp.down_proj.weight": ((2048, 8192), (8192, 2048)),
    "model.scanned.input_layernorm.weight": ((16, 2048), None),
    "model.scanned.self_attn.k_proj.weight": ((16, 512, 2048), (16, 2048, 512)),
    "model.scanned.experts.weight": ((16, 8, 512, 512), (16, 8, 512, 512)),
    "lm_head.weight": ((128256, 2048), None),
    "output.weight": ((128256, 2048), None),
}


@pytest.mark.parametrize("model", [GPT2, BERT, LLAMA], ids=["GPT-2", "BERT", "Llama"])
def test_published_names_flat_and_nested(model):
    flat = shapes({name: shape for name, (shape, _) in model.items()})
    expected = {name: sides for name, (_, sides) in model.items() if sides}
    assert picked(flat) == picked(traverse_util.unflatten_dict(flat, ".")) == expected


@pytest.mark.parametrize(
    ("name", "shape", "expected"),
    [
        ("conv.weight", (64, 32, 3, 5), (480, 64)),
        ("conv.weight", (64, 32, 3, 7, 7), (4704, 64)),
        ("conv.weight", (64, 32, 16, 16), (8192, 64)),
    ],
)
def test_the_windows_of_pytorchs_convolutions(name, shape, expected):
    assert picked(shapes({name: shape})) == {name: expected}


@pytest.mark.parametrize(
    ("name", "shape", "bias", "expected"),
    [
        ("wq.kernel", (64, 8, 32), (8, 32), (64, 256)),
        ("qkv.kernel", (64, 3, 8, 32), (3, 8, 32), (64, 768)),
        ("qkv.kernel", (6, 64, 3, 8, 32), (6, 3, 8, 32), (6, 64, 768)),
        ("out.kernel", (4, 64, 64), (64,), (256, 64)),
        ("out.kernel", (4, 64, 64), (4, 64), (4, 64, 64)),
        ("out.kernel", (6, 1, 32, 32), (6, 32), (6, 32, 32)),
        ("conv.kernel", (3, 5, 32, 64), (64,), (480, 64)),
        ("conv.kernel", (3, 5, 32, 64), (3, 64), (3, 160, 64)),
        ("net.0.weight", (64, 32, 3), (64,), (96, 64)),
        ("net.0.weight", (64, 32, 25), (64,), (800, 64)),
        ("net.0.weight", (64, 32, 5), (64, 32), (64, 5, 32)),
        ("upsample.weight", (64, 32, 2, 2), (32,), (256, 32)),
        ("by_hand.weight", (16, 64), (64,), (16, 64)),
        ("c_fc.weight", (16, 64), (16,), (64, 16)),
    ],
)
def test_the_bias_shows_the_axes(name, shape, bias, expected):
    layer = name.rpartition(".")[0]
    assert picked(shapes({name: shape, f"{layer}.bias": bias})) == {name: expected}


def test_pytorchs_linear_under_gpt2s_names():
    nano_gpt = {"c_attn": (48, 16), "c_fc": (64, 16), "mlp.c_proj": (16, 64)}
    found = picked(shapes({f"{name}.weight": x for name, x in nano_gpt.items()}))
    assert found == {f"{name}.weight": x[::-1] for name, x in nano_gpt.items()}
    narrowing = eqx.nn.Linear(64, 16, use_bias=False, key=KEY)
    assert picked({"c_fc": narrowing}) == {"c_fc.weight": (64, 16)}


@pytest.mark.parametrize(
    "names", [("a", "b"), ("A", "B"), ("lora_A", "lora_B"), ("lora_a.w", "lora_b.w")]
)
@pytest.mark.parametrize("halves", [((32, 8), (8, 64)), ((8, 32), (64, 8))])
def test_both_halves_of_an_adapter_in_either_convention(names, halves):
    params = shapes(dict(zip(names, halves, strict=True)))
    assert picked(params) == {names[0]: (32, 8), names[1]: (8, 64)}


def test_a_lone_b_and_a_table_of_biases_are_left_out():
    table = "SelfAttention.relative_attention_bias.weight"
    params = shapes({"w": (6, 16, 32), "b": (6, 32), table: (32, 8)})
    assert picked(params) == {"w": (6, 16, 32)}


def test_usual_layers_without_biases_get_no_warning():
    attention = nn.MultiHeadDotProductAttention(4, use_bias=False)
    params = jax.eval_shape(attention.init, KEY, jnp.zeros((1, 3, 32)))
    assert set(picked(params).values()) == {(32, 32)}
    others = {
        "stem.kernel": ((7, 7, 3, 64), (147, 64)),
        "downsample.0.weight": ((128, 64, 1, 1), (64, 128)),
        "experts.kernel": ((8, 64, 256), (8, 64, 256)),
        "router.kernel": ((64, 8), (64, 8)),
        "scanned.o_proj.kernel": ((6, 64, 64), (6, 64, 64)),
        "scanned.k_proj.kernel": ((6, 64, 16), (6, 64, 16)),
    }
    params = {name: shape for name, (shape, _) in others.items()}
    found = picked(shapes(params | {"cls_token": (1, 1, 768)}))
    assert found == {name: sides for name, (_, sides) in others.items()}


UNCLEAR = shapes(
    {
        "attention.out.kernel": (4, 64, 64),
        "conv.kernel": (3, 5, 32, 64),
        "conv3d.kernel": (3, 7, 7, 8, 64),
        "deconv.weight": (64, 32, 3, 3),
        "experts.kernel": (8, 8, 64, 256),
        "layers.0.kernel": (9, 32, 16),
        "lone.o_proj.kernel": (8, 256, 2304),
        "many.conv.weight": (6, 64, 32, 5),
        "fused.qkv.kernel": (256, 3, 8, 32),
        "net.0.weight": (64, 32, 5),
        "net.1.weight": (64, 32, 25),
        "renamed.wo.kernel": (4, 64, 64),
        "renamed.wq.kernel": (64, 4, 64),
        "spectral.real": (8, 8, 12, 12),
        "step.kernel": (3, 16, 32),
        "thin.qkv.kernel": (64, 3, 128),
    }
) | {"modes": jax.ShapeDtypeStruct((8, 8, 16), "complex64")}


def test_one_warning_lists_the_guesses_as_entries_that_accept_them():
    with pytest.warns(UserWarning, match="cannot tell.*") as seen:
        guessed = hidden_matrices(UNCLEAR | shapes({"plain": (8, 8)}))
    (warning,) = seen
    _, *entries, _ = str(warning.message).splitlines()
    axes = ast.literal_eval("\n".join(["{", *entries, "}"]))
    assert axes.keys() == UNCLEAR.keys()
    accepted = hidden_matrices(UNCLEAR, axes=axes)
    assert [name for name in axes if accepted[name] != guessed[name]] == [
        "thin.qkv.kernel"
    ]
    assert "left out as too thin" in entries[-1]


@pytest.mark.parametrize("use_bias", [False, True])
@pytest.mark.parametrize("layers", [4, 12])
def test_attention_that_is_scanned_on_its_second_axis_gets_the_warning(
    layers, use_bias
):
    class Attention(nn.Module):
        @nn.compact
        def __call__(self, x, _):
            return nn.MultiHeadAttention(4, use_bias=use_bias, name="mix")(x), None

    options = {"variable_axes": {"params": 1}, "split_rngs": {"params": True}}
    model = nn.scan(Attention, length=layers, **options)()
    params = jax.eval_shape(model.init, KEY, jnp.ones((1, 8, 64)), None)
    with pytest.warns(UserWarning, match="cannot tell") as seen:
        hidden_matrices(params)
    assert str(seen[0].message).count(".kernel'") == 4


def test_an_uneven_window_with_no_bias_is_still_taken_for_a_stack():
    with pytest.warns(UserWarning, match="conv.kernel"):
        found = picked(shapes({"conv.kernel": (3, 5, 32, 64)}))
    assert found == {"conv.kernel": (3, 160, 64)}


def test_a_bias_that_fits_no_reading_gets_the_warning():
    transposed = shapes({"conv_transpose.w": (3, 3, 32, 64), "conv_transpose.b": (32,)})
    with pytest.warns(UserWarning, match="conv_transpose.w"):
        hidden_matrices(transposed)


def test_axes_overrule_by_the_end_of_a_name():
    params = shapes({f"h.{i}.wq.kernel": (64, 4, 16) for i in range(2)})
    found = picked(params, axes={"wq/kernel": (0, (1, -1))})
    assert found == dict.fromkeys(params, (64, 64))
    with pytest.raises(ValueError, match=r"axes\['kernel'\].*\(64, 4, 16\)"):
        hidden_matrices(params, axes={"kernel": (0, 3)})
    for bad in ({"kernel": 0}, {"kernel": None}, [(0, 1)]):
        with pytest.raises(TypeError, match="axes must map names to pairs"):
            hidden_matrices(params, axes=bad)


@pytest.mark.parametrize("make", [aggmuon, optax.contrib.muon])
def test_an_optimizers_many_calls_show_one_warning(make):
    params = {"wq": {"kernel": jnp.ones((16, 4, 4))}, "scale": jnp.ones(4)}
    tx = make(0.1, muon_weight_dimension_numbers=hidden_matrices)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        jax.eval_shape(lambda x: tx.update(x, tx.init(x), x), params)
    assert ["cannot tell" in str(warning.message) for warning in seen] == [True]


@pytest.mark.parametrize("layers", [None, 6])
def test_optax_gets_the_same_axes_once_it_has_masked_the_biases(layers):
    params = nn.unbox(jax.eval_shape(Linen(layers).init, KEY, np.zeros((1, 8), int)))
    choose = functools.partial(hidden_matrices, exclude="Conv_0")
    axes = choose(params)
    masked = jax.tree.map(lambda x, y: x if y else optax.MaskedNode(), params, axes)
    assert jax.tree.leaves(choose(masked)) == jax.tree.leaves(axes)


def test_an_earlier_call_changes_nothing():
    kernel = shapes({"wq.kernel": (64, 8, 32)})
    assert picked(kernel | shapes({"wq.bias": (8, 32)})) == {"wq.kernel": (64, 256)}
    with pytest.warns(UserWarning, match="wq.kernel"):
        found = picked(kernel | {"wq.bias": optax.MaskedNode()})
    assert found == {"wq.kernel": (64, 8, 32)}


def test_a_state_made_with_other_axes_goes_on_once_they_are_named():
    """Version 0.5 took this c_fc to have its inputs first."""
    params = {"c_fc.weight": jnp.ones((16, 4))}
    as_released = {"c_fc.weight": MuonDimensionNumbers((0,), (1,))}
    state = aggsoap(0.1, muon_weight_dimension_numbers=as_released).init(params)

    def trace_a_step(numbers):
        tx = aggsoap(0.1, muon_weight_dimension_numbers=numbers)
        return jax.eval_shape(tx.update, params, state)[1]

    with pytest.raises(ValueError, match="other matrices"):
        trace_a_step(hidden_matrices)
    resumed = trace_a_step(hidden_matrices(params, axes=as_released))
    chex.assert_trees_all_equal_shapes(resumed, state)


def test_equinox_states_the_axes_of_an_uneven_window():
    make = lambda key: eqx.nn.Conv2d(4, 8, (3, 5), key=key)
    layers = eqx.filter_eval_shape(eqx.filter_vmap(make), jax.random.split(KEY, 6))
    assert picked(layers) == {"weight": (6, 60, 8)}
    of_any_rank = eqx.nn.Conv(2, 32, 16, (3, 13), use_bias=False, key=KEY)
    assert picked(of_any_rank) == {"weight": (32 * 39, 16)}


@pytest.mark.parametrize(
    "options",
    [{"exclude": "dense"}, {"axes": {"Dense": (1, 0)}}, {"axes": {"w": (1, 0)}}],
)
def test_a_name_that_matches_nothing_is_refused(options):
    with pytest.raises(ValueError, match=r"matches no leaf.*Dense\.kernel"):
        hidden_matrices(shapes({"Dense.kernel": (8, 8)}), **options)


@pytest.mark.parametrize("order", [list, reversed])
def test_the_most_specific_name_wins(order):
    params = shapes({f"{x}.wq.kernel": (6, 64, 4, 16) for x in "abc"})
    axes = dict(order([("wq.kernel", (0, (1, 2))), ("b.wq.kernel", (1, (2, 3)))]))
    assert picked(params, axes=axes, exclude=["b", "c"]) == {
        "a.wq.kernel": (16, 6, 256),
        "b.wq.kernel": (6, 64, 64),
    }


def test_a_function_that_inject_hyperparams_took_for_a_schedule_is_refused():
    inject, params = optax.inject_hyperparams(aggmuon), {"w": jnp.ones((4, 4))}
    with pytest.raises(TypeError, match="static_args='muon_weight"):
        inject(0.1, muon_weight_dimension_numbers=hidden_matrices).init(params)
    mask = lambda params: jax.tree.map(lambda x: x.ndim > 1, params)
    with pytest.raises(ValueError, match="static_args='mask'"):
        inject(0.1, weight_decay=0.1, mask=mask).init(params)


@pytest.mark.parametrize("layers", [None, 6])
def test_by_default_aggmuon_takes_a_transformers_kernels_and_no_vector(layers):
    params = jax.eval_shape(Linen(layers).init, KEY, np.zeros((1, 8), int))
    nu = jax.eval_shape(aggmuon(0.1).init, params).nu["params"]
    matrices = {
        name
        for name, x in traverse_util.flatten_dict(nu, sep=".").items()
        if x == optax.MaskedNode()
    }
    hidden = picked(params).keys() - {"block.Conv_0.kernel"}
    assert matrices == hidden | {"Embed_0.embedding", "head.kernel"}


def test_exclude_takes_whole_names():
    params = shapes({f"layers.{i}.{name}": (8, 8) for i in (1, 11) for name in "uv"})
    assert [*picked(params, exclude=["layers.1", "v"])] == ["layers.11.u"]
    with pytest.raises(TypeError, match="exclude must be"):
        hidden_matrices(params, exclude=[1])


def test_a_leaf_that_cannot_be_trained_is_left_out():
    params = {"ids": np.ones((8, 8), int), "name": "x", "none": None, "w": np.eye(8)}
    assert picked(params) == {"w": (8, 8)}


@pytest.mark.parametrize("make", [aggmuon, aggsoap, optax.contrib.muon])
@pytest.mark.parametrize("library", ["nnx", "equinox"])
@pytest.mark.slow
def test_each_optimizer_takes_the_function_as_it_would_the_axes(make, library):
    if library == "nnx":
        layers = [nnx.Embed(9, 4, rngs=nnx.Rngs(0)), nnx.Linear(4, 6, rngs=nnx.Rngs(0))]
        params, axes = nnx.state(nnx.Sequential(*layers)), MuonDimensionNumbers(0, 1)
    else:
        params = [eqx.nn.Embedding(9, 4, key=KEY), eqx.nn.Linear(4, 6, key=KEY)]
        axes = MuonDimensionNumbers(1, 0)

    def step(params, numbers):
        tx = make(0.1, muon_weight_dimension_numbers=numbers)
        return jax.tree.leaves(jax.jit(tx.update)(params, tx.init(params), params)[0])

    leaves = jax.tree.leaves(params)
    by_hand = [axes if leaf.size == 24 else None for leaf in leaves]
    chex.assert_trees_all_close(step(params, hidden_matrices), step(leaves, by_hand))


@pytest.mark.parametrize("make", [aggmuon, aggsoap])
def test_a_selector_that_picks_no_matrix_gets_a_warning(make):
    picks_none = make(0.1, muon_weight_dimension_numbers=lambda params: None)
    with pytest.warns(UserWarning, match=r"picks no matrix.*params\['w'\]") as seen:
        picks_none.init({"b": jnp.ones(4), "w": jnp.ones((4, 4))})
    assert [warning.filename for warning in seen] == [__file__]
    picks_none.init(jnp.ones(4))  # There is none to pick.
    make(0.1).init(jnp.ones((2, 2)))  # The default is no selector of the user's.


def test_a_convolution_of_three_colours_makes_no_heads():
    params = shapes({"stem.kernel": (3, 3, 3, 32), "out.kernel": (3, 3, 32, 8)})
    assert picked(params) == {"stem.kernel": (27, 32), "out.kernel": (288, 8)}
    assert (
        optax.MaskedNode() not in jax.eval_shape(aggmuon(0.1).init, params).nu.values()
    )
