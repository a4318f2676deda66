"""A tree's leaves, each with what the tree shows of it: its names, layer and bias."""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import chex
import jax
import optax
from jax.tree_util import keystr

from agghb_optax._boxes import unbox

Names: TypeAlias = tuple[str, ...]
Shape: TypeAlias = tuple[int, ...]

_LAST_NUMBER = re.compile(r"_?\d+$")  # As in Dense_0 and conv2.
_LORA = r"(.*_)?lora_?"  # The name of an adapter's half, before its a or b.


class Weight(NamedTuple):
    """A leaf of the parameters.

    Attributes:
        path: The names from the root down to the leaf.
        holder: The name of the class that holds it. In Equinox, that is its layer.
        num_window_axes: Those of an Equinox convolution, or None.
        shape: It is empty for a leaf that is no array.
        bias_shape: None if it has no bias, or if a wrapper has masked that.
        is_in_adapter: Whether it is one of the two halves of a LoRA adapter.
    """

    path: Names
    holder: str
    num_window_axes: int | None
    leaf: jax.Array
    shape: Shape
    bias_shape: Shape | None
    is_in_adapter: bool

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def is_second_half(self) -> bool:
        """For a leaf in an adapter, whether it is the half that widens."""
        return self.is_named("b") or self.is_under(_LORA + "b")

    def is_named(self, pattern: str) -> bool:
        return _any_matches(pattern, self.path[-1:])

    def is_in_layer(self, pattern: str) -> bool:
        """Whether the leaf, its layer or that layer's class has such a name."""
        return _any_matches(pattern, (*self.path[-2:], self.holder))

    def is_under(self, pattern: str) -> bool:
        return _any_matches(pattern, self.path)


def _any_matches(pattern: str, names: Names) -> bool:
    """A pattern must match a whole name, in lower case and without a last number."""
    unnumbered = (_LAST_NUMBER.sub("", name.lower()) for name in names)
    return any(re.fullmatch(pattern, name) for name in unnumbered)


def split_name(name: str) -> Names:
    return tuple(re.split(r"[./]", name))


def find_weights(params: optax.Params) -> list[Weight]:
    """Returns the leaves in order."""
    entries = list(_entries(unbox(params)))
    by_lower_path: dict[Names | None, object] = {
        _lower(path): node for path, _, node in entries
    }

    def bias_shape(path: Names) -> Shape | None:
        bias = by_lower_path.get(_bias_path(_lower(path)))
        return None if _is_masked(bias) else _shape(bias)

    def is_in_adapter(path: Names) -> bool:
        """A lone b is a bias, but beside an a it is an adapter's second half."""
        is_pair = all((*_lower(path[:-1]), half) in by_lower_path for half in "ab")
        has_short_name = is_pair and path[-1].lower() in ("a", "b")
        return has_short_name or _any_matches(_LORA + "[ab]", path)

    return [
        Weight(
            path,
            type(holder).__name__,
            getattr(holder, "num_spatial_dims", None),
            leaf,
            _shape(leaf),
            bias_shape(path),
            is_in_adapter(path),
        )
        for path, holder, leaf in entries
        if not _is_masked(leaf)
    ]


def all_paths(params: optax.Params) -> list[Names]:
    """Returns the paths of the leaves, and of those that a wrapper has masked."""
    return [path for path, _, _ in _entries(unbox(params))]


def _entries(
    node: chex.ArrayTree, path: Names = (), holder: object = None
) -> Iterator[tuple[Names, object, jax.Array]]:
    """Yields each leaf and each masked place, with its path and its holder."""
    if _is_masked(node):
        yield path, holder, node
        return
    # This flattens by one level, so that each child's holder is known.
    children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    for keys, child in children:
        if keys:
            names = split_name(keystr(keys, simple=True))
            yield from _entries(child, (*path, *names), node)
        else:  # The node is a leaf itself.
            yield path, holder, child


def _is_masked(node: object) -> bool:
    return node is None or isinstance(node, optax.MaskedNode)


def _bias_path(path: Names) -> Names | None:
    """Pairs kernel with bias, in_proj_weight with in_proj_bias, and w1 with b1."""
    if not path:
        return None
    bias_name = re.sub(r"kernel|weight", "bias", path[-1])
    bias_name = re.sub(r"^w(?=_?\d*$)", "b", bias_name)
    return None if bias_name == path[-1] else (*path[:-1], bias_name)


def _lower(path: Names) -> Names:
    return tuple(name.lower() for name in path)


def _shape(leaf: object) -> Shape:
    return tuple(getattr(leaf, "shape", ()))
