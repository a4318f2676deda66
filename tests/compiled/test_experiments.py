"""Each loop that an experiment runs is also compiled for a TPU v5e and an H100."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import programs
from scipy import sparse

from agghb_optax import agghb, sweep
from benchmarks import compilers
from experiments.data import bundled, shakespeare_text
from experiments.data.dataset import Dataset
from experiments.networks import sweeps
from experiments.networks.optimizers import FAMILIES
from experiments.networks.request import Request
from experiments.networks.tasks import OWN_TASKS, TASKS
from experiments.paper import logreg, rosenbrock
from experiments.published import jobs as published
from experiments.results.job import silent
from experiments.theory import runs

pytestmark = [pytest.mark.compilers, pytest.mark.usefixtures("lenient")]
V5E_BYTES = 16e9


class Compiled(Exception):
    """Ends a job at its first loop, which need not run."""


def check_program(program, args):
    text = jax.jit(program).lower(*args).as_text()
    assert all("HIGHEST" in x for x in re.findall(r"stablehlo\.dot_general.*", text))
    for target in {"v5e", "H100"}.intersection(compilers.TARGETS):
        cost = compilers.cost(compilers.compile_for(target, program, *args), 1)
        assert cost.held + cost.scratch < V5E_BYTES / 2


def check(job, monkeypatch):
    def compile_instead(function, args):
        check_program(function, args)
        raise Compiled

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(Compiled), programs(compile_instead):
        job.compute(silent)


def wide():
    """A look-alike of rcv1."""
    rng = np.random.default_rng(0)
    features = sparse.random_array(
        (20_000, 47_000), density=0.0016, format="csr", rng=rng
    )
    return Dataset("wide", features, rng.choice([-1.0, 1.0], 20_000))


JOBS = {
    "rosenbrock": rosenbrock.job,
    "dense": lambda dtype: logreg.job(bundled.breast_cancer(), "convex", 1000, dtype),
    "sparse": lambda dtype: logreg.job(wide(), "nonconvex", 1000, dtype),
    "theory, non-convex": lambda dtype: runs.jobs(1000, dtype)[0],
    "theory, convex": lambda dtype: runs.jobs(1000, dtype)[2],
    "theory, minibatches": lambda dtype: runs.jobs(1000, dtype)[6],
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", JOBS)
def test_logistic_and_rosenbrock(name, dtype, monkeypatch):
    check(JOBS[name](dtype), monkeypatch)


# Every task once, and every family whose step is of another kind.
CASES = dict.fromkeys(OWN_TASKS, "aggadam")
CASES |= {"denoiser": "aggmuon", "pinn": "SOAP", "image": "Muon"}


@pytest.mark.parametrize(("name", "family"), CASES.items())
def test_networks(name, family, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    task, setting = TASKS[name], FAMILIES[family].first_settings()[0]
    train = sweeps.program(task, setting.factory, sweeps.usual_protocol(2000, 1))
    key, given = jax.random.key(0), sweeps.hyperparams(setting, np.ones(2))
    check_program(train, (task.init(key), key, given, sweeps.cached_data(task)))


@pytest.mark.parametrize(
    ("name", "family"),
    [("shakespeare", "aggmuon"), ("mnist1d", "aggadam"), ("wave", "aggsoap")],
)
def test_published_benchmarks(name, family, monkeypatch):
    letters = "".join(map(chr, range(32, 97)))
    monkeypatch.setattr(shakespeare_text, "load", lambda _: letters * 300)
    jobs = published.Planner(Request([name], [family], None, 1), None).jobs([])
    check(jobs[0], monkeypatch)


@pytest.mark.parametrize(("steps", "every"), [(1000, 1), (1009, 3), (1013, 401)])
def test_a_plain_sweep_never_makes_an_h100_wait_for_the_host(steps, every):
    loss = lambda x, key: ((x - jax.random.normal(key, x.shape)) ** 2).sum()
    options = {"key": jax.random.key(0), "record_every": every}
    with programs() as found:
        sweep(loss, np.ones(8), agghb, np.array([0.01, 0.02]), steps, **options)
    text = "".join(compilers.compile_for("H100", f, *x).as_text() for f, x in found)
    loops = re.findall(r" while\(.*", text)
    assert loops and all("known_trip_count" in loop for loop in loops)
    branching = lambda x: jax.lax.cond(x[0] > 0, jnp.sort, jnp.cumsum, x)
    control = compilers.compile_for("H100", branching, np.ones(9, "f"))
    assert " conditional(" in control.as_text()
    assert " conditional(" not in text
