"""Fine-tunes GPT-2 with LoRA, on Shakespeare or on your text, and prints a sample.

    pip install '.[finetune]'
    python examples/finetune_gpt2.py --text my_text.txt

The default takes about three minutes and 1.5 GB on two cores. The pretrained weights
stay as they are. Only a pair of thin matrices beside each hidden one is trained.

The same windows, from the last tenth of the text, tune the rate and score the result.
"""

import argparse
import functools
import itertools
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pooch
from huggingface_hub import snapshot_download
from safetensors.flax import load_file
from safetensors.numpy import save_file
from tokenizers import Tokenizer
from tqdm import tqdm

from agghb_optax import Snapshot, aggadam, aggmuon, aggsoap, hidden_matrices, run

# Karpathy's compilation for char-rnn.
SHAKESPEARE_URL = (
    "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/"
    "tinyshakespeare/input.txt"
)
SHAKESPEARE_SHA256 = "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed"

RANK = 8
BATCH = 4
CONTEXT = 64
VALIDATION_BATCHES = 16
SAMPLE_TOKENS = 48

OPTIMIZERS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "adamw": functools.partial(optax.adamw, b2=0.99, weight_decay=0.0),
    "aggadam": aggadam,
    "muon": functools.partial(optax.contrib.muon, consistent_rms=0.2),
    "aggmuon": aggmuon,
    # aggsoap keeps two n × n matrices for each side of length n <= max_side.
    # At the default max_side of 4,096, they would take 1.3 GB.
    "aggsoap": functools.partial(aggsoap, max_side=1024),
}

# Arrays by the names that Hugging Face gives them, such as "h.0.mlp.c_fc.weight".
Weights = dict[str, jax.Array]

# For each hidden matrix, two thin ones whose product is added to it.
Adapters = dict[str, dict[str, jax.Array]]


# The model


class Config(NamedTuple):
    """The entries of config.json that the weights' shapes do not show."""

    n_layer: int
    n_head: int
    layer_norm_epsilon: float


# The other entries that change what a GPT-2 computes, with the values that `logits`
# implements. The first value of each is its default.
SUPPORTED_SETTINGS: dict[str, list[object]] = {
    "activation_function": ["gelu_new", "gelu_fast", "gelu_pytorch_tanh"],
    "add_cross_attention": [False],
    "pruned_heads": [{}],
    "scale_attn_by_inverse_layer_idx": [False],
    "scale_attn_weights": [True],
    "tie_word_embeddings": [True],
}

Content = TypeVar("Content")


def load_model(name_or_folder: str) -> tuple[Config, Weights, Tokenizer]:
    files = ["config.json", "model.safetensors", "tokenizer.json"]
    folder = Path(name_or_folder)
    if not folder.is_dir():
        folder = Path(snapshot_download(name_or_folder, allow_patterns=files))

    def read(file: str, reader: Callable[[Path], Content]) -> Content:
        if not (folder / file).is_file():
            raise ValueError(f"{name_or_folder} has no {file}")
        try:
            return reader(folder / file)
        except Exception as error:  # The package tokenizers raises no narrower class.
            raise ValueError(f"{folder / file}: {error}") from error

    config = read("config.json", read_config)
    weights = read("model.safetensors", read_weights)
    tokenizer = read("tokenizer.json", lambda path: Tokenizer.from_file(str(path)))
    # tokenizer.json may ask to cut or pad every text to one length.
    tokenizer.no_truncation()
    tokenizer.no_padding()
    return config, weights, tokenizer


def read_config(path: Path) -> Config:
    entries = json.loads(path.read_text("utf-8"))
    if entries.get("model_type") != "gpt2":
        raise ValueError(f"the model is no GPT-2: {entries.get('model_type')}")
    for name, values in SUPPORTED_SETTINGS.items():
        if entries.get(name, values[0]) not in values:
            raise ValueError(f"{name} is {entries[name]}, and must be {values[0]}")
    for name in Config._fields:
        if name not in entries:
            raise ValueError(f"{name} is missing")
    return Config(*(entries[name] for name in Config._fields))


def read_weights(path: Path) -> Weights:
    """The head is the embedding, and a file may keep it under either name or both."""
    weights = {
        name.removeprefix("transformer."): array.astype("float32")
        for name, array in load_file(path).items()
    }
    if "lm_head.weight" in weights:
        head = weights.pop("lm_head.weight")
        weights.setdefault("wte.weight", head)
        if not jnp.array_equal(head, weights["wte.weight"]):
            raise ValueError("lm_head.weight must be tied to wte.weight, but differs")
    return weights


def check_model(config: Config, weights: Weights, tokenizer: Tokenizer) -> None:
    """Refuses weights that are damaged, or that do not fit the other two files."""
    if f"h.{config.n_layer}.ln_1.weight" in weights:
        raise ValueError(f"it has more layers than its n_layer of {config.n_layer}")
    if "wpe.weight" in weights and len(weights["wpe.weight"]) < CONTEXT:
        raise ValueError(f"wpe.weight has fewer than {CONTEXT} positions")
    batch = np.zeros((BATCH, CONTEXT + 1), np.int32)
    try:
        adapters = init_adapters(weights, jax.random.key(0))
        jax.eval_shape(functools.partial(loss, config), adapters, weights, batch)
    except KeyError as missing:
        raise ValueError(f"model.safetensors lacks {missing}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"its shapes do not fit: {error}") from None
    if len(weights["wte.weight"]) < tokenizer.get_vocab_size():
        raise ValueError("wte.weight has fewer tokens than tokenizer.json")
    for name, array in weights.items():
        if not jnp.isfinite(array).all():
            raise ValueError(f"{name} has a value that is not finite")


def init_adapters(weights: Weights, key: jax.Array) -> Adapters:
    """Each "up" starts at zero, so the model starts as the pretrained one."""
    names = [name for name, axes in hidden_matrices(weights).items() if axes]
    adapters = {}
    for i, name in enumerate(names):
        inputs, outputs = weights[name].shape
        down = jax.random.normal(jax.random.fold_in(key, i), (inputs, RANK))
        adapters[name] = {"down": down / inputs**0.5, "up": jnp.zeros((RANK, outputs))}
    return adapters


def save_adapters(adapters: Adapters, path: Path) -> None:
    """Names each matrix like "h.0.mlp.c_fc.weight.up".

    To merge a pair into the model, add ``down @ up`` to the weight of that name.
    """
    # safetensors takes an array's memory to be in C order, which a TPU's need not be.
    save_file(
        {
            f"{name}.{part}": np.ascontiguousarray(matrix)
            for name, pair in adapters.items()
            for part, matrix in pair.items()
        },
        path,
    )


def logits(
    config: Config, adapters: Adapters, weights: Weights, tokens: jax.Array
) -> jax.Array:
    """Returns each position's scores for the next token."""
    batch, length = tokens.shape

    def dense(x: jax.Array, layer: str) -> jax.Array:
        adapter = adapters[f"{layer}.weight"]
        pretrained = x @ weights[f"{layer}.weight"] + weights[f"{layer}.bias"]
        return pretrained + x @ adapter["down"] @ adapter["up"]

    def norm(x: jax.Array, layer: str) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=config.layer_norm_epsilon)
        return x * weights[f"{layer}.weight"] + weights[f"{layer}.bias"]

    def attend(qkv: jax.Array) -> jax.Array:
        by_head = qkv.reshape(batch, length, 3, config.n_head, -1)
        query, key, value = jnp.unstack(by_head, axis=2)
        mixed = jax.nn.dot_product_attention(query, key, value, is_causal=True)
        return mixed.reshape(batch * length, -1)

    x = weights["wte.weight"][tokens] + weights["wpe.weight"][:length]
    x = x.reshape(batch * length, -1)
    for block in (f"h.{i}" for i in range(config.n_layer)):
        qkv = dense(norm(x, f"{block}.ln_1"), f"{block}.attn.c_attn")
        x += dense(attend(qkv), f"{block}.attn.c_proj")
        hidden = dense(norm(x, f"{block}.ln_2"), f"{block}.mlp.c_fc")
        x += dense(jax.nn.gelu(hidden), f"{block}.mlp.c_proj")
    scores = norm(x, "ln_f") @ weights["wte.weight"].T
    return scores.reshape(batch, length, -1)


def loss(
    config: Config, adapters: Adapters, weights: Weights, batch: jax.Array
) -> jax.Array:
    scores = logits(config, adapters, weights, batch[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[:, 1:]).mean()


# The text


def load_tokens(path: Path | None, tokenizer: Tokenizer) -> list[np.ndarray]:
    """Returns the first nine tenths of the text to train on, and the rest."""
    path = path or Path(pooch.retrieve(SHAKESPEARE_URL, SHAKESPEARE_SHA256))
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text: save it as that") from None
    tokens = np.array(tokenizer.encode(text).ids, np.int32)
    fewest = 10 * (CONTEXT + 1)
    if len(tokens) < fewest:
        raise ValueError(f"{path} has {len(tokens)} tokens, and {fewest} are needed")
    return np.split(tokens, [len(tokens) * 9 // 10])


def random_batches(tokens: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    windows = np.lib.stride_tricks.sliding_window_view(tokens, CONTEXT + 1)
    rng = np.random.default_rng(seed)
    while True:
        yield windows[rng.integers(len(windows), size=BATCH)]


# Training


def train(
    config: Config,
    adapters: Adapters,
    weights: Weights,
    batches: Iterator[np.ndarray],
    options: argparse.Namespace,
) -> Adapters:
    steps = options.steps
    schedule = optax.warmup_cosine_decay_schedule(0, options.rate, steps // 20, steps)
    blocks = {"block_size": options.block_size} if options.block_size else {}
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        OPTIMIZERS[options.optimizer](schedule, **blocks),
    )
    with tqdm(total=steps, unit="step") as bar:

        def show(snapshot: Snapshot) -> None:
            bar.set_postfix(loss=f"{snapshot.loss:.2f}", refresh=False)
            bar.update(snapshot.step - bar.n)

        result = run(
            functools.partial(loss, config),
            adapters,
            optimizer,
            steps,
            args=(weights,),
            batches=batches,
            record_every=5,
            callback=show,
        )
    if result.diverged:
        sys.exit("error: the training diverged, so lower --rate")
    return result.params


def validation_loss(
    config: Config, adapters: Adapters, weights: Weights, tokens: np.ndarray
) -> float:
    """Always scores the same windows."""
    batch_loss = jax.jit(loss, static_argnums=0)
    batches = itertools.islice(random_batches(tokens, seed=0), VALIDATION_BATCHES)
    return float(np.mean([batch_loss(config, adapters, weights, b) for b in batches]))


def continue_text(
    config: Config, adapters: Adapters, weights: Weights, prompt: np.ndarray
) -> list[int]:
    """Draws one token after another. Their row has a fixed length, to compile once."""
    all_logits = jax.jit(logits, static_argnums=0)
    tokens = np.pad(prompt, (0, SAMPLE_TOKENS))
    for place in range(len(prompt), len(tokens)):
        scores = all_logits(config, adapters, weights, tokens[None])[0, place - 1]
        tokens[place] = jax.random.categorical(jax.random.key(place), scores / 0.7)
    return tokens.tolist()


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Fine-tunes GPT-2 with LoRA.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--model",
        default="distilbert/distilgpt2",
        help="a name on the hub, or a folder",
    )
    add("--text", type=Path, help="a file, in place of downloading Shakespeare")
    add("--optimizer", choices=OPTIMIZERS, default="aggadam", help="what to train with")
    add("--block-size", type=int, help="of aggsoap's bases, which saves memory")
    add("--rate", type=float, default=4e-3, help="the peak learning rate")
    add("--steps", type=int, default=200, help=f"each on {BATCH * CONTEXT} tokens")
    add("--seed", type=int, default=0, help="of the adapters and the batches")
    add("--save", type=Path, help="a .safetensors file to write the adapters to")
    options = parser.parse_args(arguments)
    if options.save and (options.save.exists() or not options.save.parent.is_dir()):
        parser.error("--save must name a new file, in a folder that exists")
    if options.steps < 1 or not options.rate > 0 or options.seed < 0:
        parser.error("--steps and --rate must be positive, and --seed at least 0")
    if options.block_size is not None and (
        options.optimizer != "aggsoap" or options.block_size < 2
    ):
        parser.error("--block-size needs --optimizer aggsoap, and must be at least 2")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    try:
        config, weights, tokenizer = load_model(options.model)
        check_model(config, weights, tokenizer)
        train_tokens, validation_tokens = load_tokens(options.text, tokenizer)
    except (OSError, ValueError) as error:
        sys.exit(f"error: cannot load the model or the text: {error}")

    adapters = init_adapters(weights, jax.random.key(options.seed))
    before = validation_loss(config, adapters, weights, validation_tokens)
    batches = random_batches(train_tokens, options.seed)
    adapters = train(config, adapters, weights, batches, options)
    if options.save:
        save_adapters(adapters, options.save)
    after = validation_loss(config, adapters, weights, validation_tokens)
    print(f"The validation loss went from {before:.4f} to {after:.4f}.\n")

    prompt = validation_tokens[: CONTEXT - SAMPLE_TOKENS]
    print(tokenizer.decode(continue_text(config, adapters, weights, prompt)))


if __name__ == "__main__":
    main()
