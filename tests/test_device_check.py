"""The device check can fail, and keeps what it has measured. CI also runs it whole."""

import jax
import numpy as np
import optax
import pytest

import agghb_optax
from benchmarks.device import __main__ as device
from benchmarks.device import correctness, speed


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Runs the command on these parts, and returns its status and its report."""

    def call(**parts):
        monkeypatch.setattr(device, "parts", lambda small: parts)
        status = device.main(["--out", str(tmp_path / "new")])
        return status, (tmp_path / "new/report.md").read_text("utf-8")

    return call


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_wrong_optimizer_is_named_and_later_parts_still_run(report, monkeypatch):
    broken = lambda rate: optax.chain(agghb_optax.aggadam(rate), optax.scale(np.nan))
    monkeypatch.setattr(correctness, "aggadam", broken)
    monkeypatch.setattr(correctness, "aggmuon", lambda x: agghb_optax.aggmuon(1.01 * x))
    status, text = report(first=correctness.optimizers, second=lambda: ["a figure"])
    wrong = [line.split()[1] for line in text.splitlines() if "| WRONG" in line]
    assert (status, wrong) == (1, ["aggadam", "aggmuon,"])
    assert "a figure" in text and "Failed: first" in text


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_runs_and_sweeps_are_right_on_several_devices(report):
    status, text = report(part=correctness.trajectories)
    assert (status, text.count("| right")) == (0, 9)


def test_a_check_that_is_cut_short_keeps_its_figures(report, tmp_path):
    def part():
        yield "a figure"
        assert "a figure" in (tmp_path / "new/report.md").read_text("utf-8")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        report(part=part)


def test_it_names_the_device_and_the_versions(report):
    status, text = report()
    assert status == 0 and jax.devices()[0].device_kind in text
    assert f"jax {jax.__version__}" in text


def test_a_folder_that_cannot_be_made_gets_one_line(report, tmp_path, capsys):
    (tmp_path / "new").write_text("a file")
    with pytest.raises(SystemExit):
        report()
    assert capsys.readouterr().err.startswith("error: cannot write")


def test_the_shapes_are_gpt2_smalls():
    assert sum(map(np.prod, speed.gpt2_shapes(768, 12))) == 124_439_808
