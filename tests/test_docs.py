"""The manual's examples run, its links lead somewhere, and it names the whole API."""

import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest
from manual import ROOT, examples, recipe
from optional_nnx import HAS_NNX

import agghb_optax
from benchmarks.reference import NumpyAggAdam

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def promised(code):
    return re.findall(r"(?m)^ *print\(.*\)  # (.*)$", code)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda p: p.name)
@pytest.mark.every_jax
def test_examples_run_and_print_what_they_say(
    page, lenient, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": __name__}
    for code in examples(page):
        if "nnx" in code and not HAS_NNX:
            continue
        exec(compile(code, str(page), "exec"), namespace)
        assert capsys.readouterr().out.splitlines() == promised(code)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=x.shape).astype("f"), tree)


def test_the_call_after_moving_from_muon_steps_as_the_call_before(lenient):
    """In a first step, any momentum points along the gradient."""
    names = recipe("optax.contrib.muon(")
    shapes = {"tall": (32, 8), "wide": (8, 32), "thin": (8, 2), "scale": (8,)}
    params = random_like({name: np.empty(shape) for name, shape in shapes.items()}, 0)
    grads = random_like(params, 1)
    grads["scale"][:4] = 0
    muon, ours = (
        optimizer.update(grads, optimizer.init(params), params)[0]
        for optimizer in (names["before"], names["after"])
    )
    for name in ("tall", "wide", "thin"):
        np.testing.assert_allclose(ours[name], muon[name], atol=1e-6)
    assert not ours["scale"][:4].any() and not muon["scale"][:4].any()
    expected = -3e-4 * NumpyAggAdam().direction(grads["scale"])
    np.testing.assert_allclose(ours["scale"], expected, rtol=1e-4)


@pytest.mark.every_jax
def test_the_transformer_recipe_orthogonalises_each_layers_kernels_alone(lenient):
    names = recipe("class Transformer(nn.Module)")
    grads = random_like(names["variables"], 0)
    updates, _ = jax.jit(names["optimizer"].update)(grads, names["state"])
    matrix_shapes = {"Dense_0": (16, 64), "Dense_1": (64, 16)}
    matrix_shapes |= dict.fromkeys(("query", "key", "value", "out"), (16, 16))
    for (path, grad), update in zip(
        jax.tree.leaves_with_path(grads), jax.tree.leaves(updates), strict=True
    ):
        *_, layer, name = (entry.key for entry in path)
        if name == "kernel" and layer in matrix_shapes:
            layers = grad.reshape(4, *matrix_shapes.pop(layer))
            expected = [NumpyAggAdam(matrix=True).direction(g) for g in layers]
        else:
            expected = NumpyAggAdam().direction(grad)
        expected = -1e-3 * np.reshape(expected, grad.shape)
        np.testing.assert_allclose(update, expected, atol=1e-7)
    assert matrix_shapes == {}


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda p: p.name
)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [t for t in targets if not (page.parent / t).exists()] == []


def test_the_readme_lists_every_page():
    table = PAGES[0].read_text("utf-8").partition("| Part | Pages |")[2]
    listed = [ROOT / path for path in re.findall(r"\]\((docs/.*?)\)", table)]
    assert sorted(listed) == sorted((ROOT / "docs").glob("*/*.md"))


def test_the_reference_has_every_public_name():
    public = {name for name in agghb_optax.__all__ if name not in ("prox", "theory")}
    public |= {f"prox.{name}" for name in agghb_optax.prox.__all__}
    public |= {f"theory.{name}" for name in agghb_optax.theory.__all__}
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    cells = "".join(re.findall(r"(?m)^\| (`.*?`) \|", page))
    assert sorted(re.findall(r"`(.*?)`", cells)) == sorted(public)


@pytest.mark.parametrize(
    ("function", "described_in"),
    [
        (agghb_optax.agghb, []),
        (agghb_optax.aggadam, []),
        (agghb_optax.aggmuon, [agghb_optax.aggadam]),
        (agghb_optax.aggsoap, [agghb_optax.aggadam]),
        (agghb_optax.auto_agghb, []),
        (agghb_optax.minimize, []),
        (agghb_optax.proximal_agghb, [agghb_optax.agghb]),
        (agghb_optax.run, []),
        (agghb_optax.sweep, [agghb_optax.run]),
        (agghb_optax.state_shardings, []),
    ],
)
def test_the_docstrings_describe_every_argument(function, described_in):
    text = "\n".join(map(inspect.getdoc, [function, *described_in]))
    described = set(re.findall(r"(?m)^    (\w+): ", text))
    assert set(inspect.signature(function).parameters) <= described


def test_the_tutorials_command_draws_the_figures_that_it_shows():
    page = (ROOT / "docs/guide/tutorial.md").read_text("utf-8")
    saved = re.findall(r'savefig\("(.*)"\)', page)
    assert saved == re.findall(r"\]\(../figures/(.*)\)", page) != []


@pytest.mark.slow
def test_training_script_resumes_exactly_and_on_fewer_devices(tmp_path):
    def train(devices):
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        script = ROOT / "examples/train_nnx.py"
        command = [sys.executable, script, "--steps", "200", "--checkpoints", tmp_path]
        env["PYTHONPATH"] = str(ROOT)
        lines = subprocess.check_output(command, env=env, text=True).splitlines()
        assert lines[0] == f"training on {devices} device(s)"
        assert float(lines[-1].split()[-1]) > 0.93
        shutil.rmtree(tmp_path / "200")
        return lines

    whole, resumed, moved = train(4), train(4), train(1)
    assert resumed[1] == moved[1] == "resumed at step 100"
    assert resumed[2:] == whole[2:]


@pytest.mark.skipif(not HAS_NNX, reason="the script needs NNX")
@pytest.mark.parametrize("folder", ["file", "file/below"])
def test_training_script_checks_its_folder_first(folder, tmp_path, monkeypatch, capsys):
    (tmp_path / "file").write_text("kept")
    monkeypatch.setattr("sys.argv", ["train", f"--checkpoints={tmp_path / folder}"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "examples/train_nnx.py"))["main"]()
    printed = capsys.readouterr()
    assert "--checkpoints must be a folder" in printed.err and not printed.out
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.slow
def test_the_image_example_fits_with_every_optimizer(lenient, capsys):
    script = runpy.run_path(str(ROOT / "examples/fit_image.py"))
    script["main"].__globals__["STEPS"] = 100
    script["main"]()
    errors = dict(re.findall(r"(\w+): .* (\S+)\n", capsys.readouterr().out))
    assert list(errors) == ["Adam", "aggadam", "Muon", "aggmuon"]
    mean_colours_error = script["pixels"]()[0][1].var(axis=0).mean()
    assert max(map(float, errors.values())) < mean_colours_error / 4


@pytest.mark.slow
def test_the_pinn_example_nears_the_exact_solution(lenient, tmp_path):
    from experiments.networks.tasks.burgers import exact_solution

    script = runpy.run_path(str(ROOT / "examples/solve_pinn.py"))
    layers, x = script["train"](3000), np.linspace(-1, 1, 50)
    found = jax.vmap(script["solution"], (None, 0, None))(layers, x, 0.75)
    np.testing.assert_allclose(found, exact_solution(x, np.array(0.75)), atol=0.05)
    script["plot"](layers, tmp_path / "u.png")
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_deblurring_example_gains_on_the_blurred_image(lenient, tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/deblur.py"))["main"](tmp_path / "out.png")
    blurred, restored = map(float, re.findall(r"(\S+) dB", capsys.readouterr().out))
    assert restored > blurred + 1
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_on_a_bare_install(source, tmp_path):
    def call(*command):
        env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(package) as wheel:
            assert "agghb_optax/py.typed" in wheel.namelist()
            assert all(name.startswith("agghb_optax") for name in wheel.namelist())
    call(sys.executable, "-m", "venv", "env")
    python = tmp_path / "env/bin/python"
    call(python, "-m", "pip", "install", "--quiet", package)
    readme = examples(PAGES[0])
    scripts = [[block for block in readme if "sklearn" not in block]]
    if source == "wheel":  # The examples on real data take it from scikit-learn.
        scripts += [readme, examples(ROOT / "docs/guide/penalties.md")]
    for code in map("\n".join, scripts):
        if "sklearn" in code:
            call(python, "-m", "pip", "install", "--quiet", "scikit-learn")
        assert call(python, "-c", code).splitlines() == promised(code)
    installed = "from importlib.metadata import version; print(version('agghb-optax'))"
    assert call(python, "-c", installed).strip() == agghb_optax.__version__
