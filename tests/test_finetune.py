"""examples/finetune_gpt2.py, on a tiny model of our own and on the real one."""

import functools
import hashlib
import http.server
import json
import re
import runpy
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from tokenizers import Tokenizer, models, pre_tokenizers

pytestmark = pytest.mark.usefixtures("lenient")
WORDS = ["to", "be", "or", "not", "that", "is", "the", "question"]


@pytest.fixture
def script():
    path = Path(__file__).parents[1] / "examples/finetune_gpt2.py"
    return runpy.run_path(str(path))["main"].__globals__


@pytest.fixture
def folder(tmp_path):
    """A GPT-2 of one layer with random weights, and a text that it can learn."""
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(scale=0.3, size=shape).astype("f")
    weights = {"wte.weight": draw(8, 16), "wpe.weight": draw(64, 16) / 10}
    for name in ("h.0.ln_1", "h.0.ln_2", "ln_f"):
        weights |= {f"{name}.weight": np.ones(16, "f"), f"{name}.bias": draw(16)}
    sides = {"attn.c_attn": (16, 48), "attn.c_proj": (16, 16)}
    for name, shape in (sides | {"mlp.c_fc": (16, 64), "mlp.c_proj": (64, 16)}).items():
        weights |= {
            f"h.0.{name}.weight": draw(*shape),
            f"h.0.{name}.bias": draw(shape[1]),
        }
    save_file(weights, tmp_path / "model.safetensors")
    config = {
        "model_type": "gpt2",
        "n_layer": 1,
        "n_head": 2,
        "layer_norm_epsilon": 1e-5,
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "text.txt").write_text(" ".join(WORDS * 100))
    return tmp_path


def losses(printed):
    return [float(x) for x in re.search(r"from (\S+) to (\S+)\.", printed).groups()]


@pytest.mark.slow
def test_it_learns_a_downloaded_text(script, folder, capsys, monkeypatch):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    digest = hashlib.sha256((folder / "text.txt").read_bytes()).hexdigest()
    monkeypatch.setattr("pooch.core.os_cache", lambda _: folder / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        script["SHAKESPEARE_URL"] = f"http://127.0.0.1:{server.server_port}/text.txt"
        script["SHAKESPEARE_SHA256"] = digest
        script["main"]([f"--model={folder}", "--rate=0.02"])
        server.shutdown()
    printed = capsys.readouterr().out
    before, after = losses(printed)
    assert after < before / 10
    assert " ".join(WORDS * 4) in printed


@pytest.mark.slow
def test_saved_adapters_merge_into_the_weights(script, folder, capsys):
    given = [f"--model={folder}", f"--text={folder / 'text.txt'}", "--rate=0.02"]
    save = f"--save={folder / 'adapters.safetensors'}"
    script["main"]([*given, "--steps=20", save])
    before, after = losses(capsys.readouterr().out)

    adapters = load_file(folder / "adapters.safetensors")
    weights = load_file(folder / "model.safetensors")
    for name in weights:
        if f"{name}.up" in adapters:
            weights[name] = (
                weights[name] + adapters[f"{name}.down"] @ adapters[f"{name}.up"]
            )
    save_file(weights, folder / "model.safetensors")
    script["main"]([*given, "--steps=1"])
    merged, _ = losses(capsys.readouterr().out)
    assert merged == pytest.approx(after, abs=2e-4)
    assert after < before - 0.1

    with pytest.raises(SystemExit):
        script["main"]([*given, save])
    assert "--save must name a new file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("text.txt", b"to be", "has 2 tokens, and 650 are needed"),
        ("text.txt", b"\xe9", "is not UTF-8"),
        ("text.txt", None, "No such file"),
        ("config.json", b'{"model_type": "bert"}', "is no GPT-2: bert"),
        ("config.json", b'{"model_type": "gpt2"}', "config.json: n_layer is missing"),
        ("config.json", b'{"model_', "config.json: Unterminated string"),
        ("model.safetensors", b"cut short", "model.safetensors: .*header"),
        ("tokenizer.json", b"{}", "tokenizer.json: "),
        ("tokenizer.json", None, "has no tokenizer.json"),
    ],
)
def test_bad_input_is_named(script, folder, file, content, cause):
    (folder / file).unlink()
    if content:
        (folder / file).write_bytes(content)
    with pytest.raises(SystemExit, match=cause):
        script["main"]([f"--model={folder}", f"--text={folder / 'text.txt'}"])


def change(folder, entries=(), weights=()):
    """A weight of None is taken out."""
    config = json.loads((folder / "config.json").read_text()) | dict(entries)
    (folder / "config.json").write_text(json.dumps(config))
    stored = load_file(folder / "model.safetensors") | dict(weights)
    kept = {name: array for name, array in stored.items() if array is not None}
    save_file(kept, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("entries", "weights", "cause"),
    [
        ({"activation_function": "relu"}, {}, "activation_function is relu"),
        ({"scale_attn_weights": False}, {}, "scale_attn_weights is False"),
        ({"scale_attn_by_inverse_layer_idx": True}, {}, "layer_idx is True"),
        ({"tie_word_embeddings": False}, {}, "tie_word_embeddings is False"),
        ({"n_layer": 0}, {}, "more layers than its n_layer"),
        ({"n_layer": 2}, {}, "lacks 'h.1.ln_1.weight'"),
        ({"n_head": 3}, {}, "shapes do not fit"),
        ({}, {"lm_head.weight": np.ones((8, 16), "f")}, "must be tied"),
        ({}, {"ln_f.bias": None}, "lacks 'ln_f.bias'"),
        ({}, {"ln_f.bias": np.full(16, np.nan, "f")}, "ln_f.bias .* not finite"),
        ({}, {"wpe.weight": np.ones((9, 16), "f")}, "fewer than 64 positions"),
        ({}, {"wte.weight": np.ones((7, 16), "f")}, "fewer tokens"),
    ],
)
def test_another_model_is_refused_in_one_line(script, folder, entries, weights, cause):
    change(folder, entries, weights)
    with pytest.raises(SystemExit, match=cause) as caught:
        script["main"]([f"--model={folder}", f"--text={folder / 'text.txt'}"])
    assert "\n" not in str(caught.value)


def test_the_embedding_may_be_stored_as_the_head(script, folder):
    embedding = load_file(folder / "model.safetensors")["wte.weight"]
    change(folder, weights={"wte.weight": None, "lm_head.weight": embedding})
    _, weights, _ = script["load_model"](str(folder))
    np.testing.assert_array_equal(weights["wte.weight"], embedding)


def test_a_tokenizers_stored_length_neither_cuts_nor_pads(script, folder):
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.enable_truncation(700)
    tokenizer.enable_padding(length=1000)
    tokenizer.save(str(folder / "tokenizer.json"))
    *_, tokenizer = script["load_model"](str(folder))
    parts = script["load_tokens"](folder / "text.txt", tokenizer)
    assert np.concatenate(parts).tolist() == [*range(8)] * 100


def test_a_column_major_adapter_is_saved_as_it_reads(script, tmp_path):
    down = np.asfortranarray(np.arange(12, dtype="f").reshape(4, 3))
    script["save_adapters"]({"w": {"down": down}}, tmp_path / "saved")
    np.testing.assert_array_equal(load_file(tmp_path / "saved")["w.down"], down)


def test_only_aggsoap_takes_a_block_size(script, capsys):
    assert script["parse"](["--optimizer=aggsoap", "--block-size=4"]).block_size == 4
    with pytest.raises(SystemExit):
        script["parse"](["--block-size=4"])
    assert "--block-size needs --optimizer aggsoap" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_that_diverges_saves_nothing(script, folder):
    given = [f"--model={folder}", f"--text={folder / 'text.txt'}", "--steps=5"]
    with pytest.raises(SystemExit, match="diverged, so lower --rate"):
        script["main"]([*given, "--rate=1e30", f"--save={folder / 'new'}"])
    assert not (folder / "new").exists()


@pytest.mark.slow
def test_a_few_steps_on_the_pretrained_model(script, tmp_path, capsys):
    try:
        config, weights, tokenizer = script["load_model"]("distilbert/distilgpt2")
    except OSError as error:
        pytest.skip(f"distilgpt2 cannot be had here, so was not fine-tuned: {error}")
    adapters = script["init_adapters"](weights, jax.random.key(0))
    prompt = np.array([tokenizer.encode("The President of the United").ids])
    scores = jax.jit(script["logits"], static_argnums=0)(
        config, adapters, weights, prompt
    )
    assert (len(adapters), tokenizer.decode([scores[0, -1].argmax()])) == (
        24,
        " States",
    )

    words = np.random.default_rng(0).choice(WORDS, 1000)
    (tmp_path / "text.txt").write_text(" ".join(words))
    script |= {"VALIDATION_BATCHES": 1, "SAMPLE_TOKENS": 2}
    script["main"]([f"--text={tmp_path / 'text.txt'}", "--steps=5"])
    before, after = losses(capsys.readouterr().out)
    assert after < before - 0.05
