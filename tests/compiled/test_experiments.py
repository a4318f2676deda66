"""Each loop that an experiment runs is also compiled for a TPU v5e and an H100."""

import functools
import re

import jax
import numpy as np
import pytest
from scipy import sparse

from agghb_optax._trajectory import cache
from benchmarks import compilers
from experiments.data import bundled
from experiments.data.dataset import Dataset
from experiments.networks import presets
from experiments.paper import logreg, rosenbrock
from experiments.results.job import silent
from experiments.theory import runs

pytestmark = [pytest.mark.compilers, pytest.mark.usefixtures("lenient")]
V5E_BYTES = 16e9


class Compiled(Exception):
    """Ends a job at its first loop, which need not run."""


def check(job, monkeypatch):
    call = cache.Programs.call

    def compile_instead(self, function, plan, *args, **options):
        if function.__name__ != "_piece":
            return call(self, function, plan, *args, **options)
        program = functools.partial(function, plan)
        products = re.findall(
            r"stablehlo\.dot_general.*", jax.jit(program).lower(*args).as_text()
        )
        assert all("HIGHEST" in product for product in products)
        for target in ("v5e", "H100"):
            cost = compilers.cost(
                compilers.compile_for(target, program, *args, donate_argnums=0), 1
            )
            assert cost.held + cost.scratch < V5E_BYTES / 2
        raise Compiled

    monkeypatch.setattr(cache.Programs, "call", compile_instead)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    with pytest.raises(Compiled):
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
    "theory, minibatches": lambda dtype: runs.jobs(1000, dtype)[-1],
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", JOBS)
def test_logistic_and_rosenbrock(name, dtype, monkeypatch):
    check(JOBS[name](dtype), monkeypatch)


ADVISED = [job for job in presets.compare(None, 2000, 1) if job.settings["advised"]]


@pytest.mark.parametrize(
    "job", [*ADVISED, presets.network(2000, 1)[-1]], ids=lambda j: j.key
)
def test_networks(job, monkeypatch):
    check(job, monkeypatch)
