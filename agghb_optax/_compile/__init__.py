"""The reuse of compiled programs.

`trace` turns a user's function into a pytree, whose leaves are the arrays that it
closes over. `compiled` compiles a function of such pytrees, unless it has done so
before. Together they make a second call with other data compile nothing.
"""

from agghb_optax._compile.cache import compiled
from agghb_optax._compile.jaxprs import Trace, Types, is_inside_jit, trace, types_of
from agghb_optax._compile.precision import with_full_precision

__all__ = [
    "Trace",
    "Types",
    "compiled",
    "is_inside_jit",
    "trace",
    "types_of",
    "with_full_precision",
]
