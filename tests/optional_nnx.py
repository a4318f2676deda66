"""Flax's NNX, which the newest JAX may break. A test that uses it is then skipped."""

import pytest


class _Missing:
    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # Pytest looks for these.
            raise AttributeError(name)
        pytest.skip("this version of JAX cannot import Flax's NNX")


try:
    from flax import nnx
except ImportError:
    nnx = _Missing()

HAS_NNX = not isinstance(nnx, _Missing)
# Older Flax only keeps the names of a sharding.
SHARDS_EAGERLY = HAS_NNX and hasattr(nnx, "use_eager_sharding")
