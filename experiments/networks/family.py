"""An optimizer's settings, and the family of settings over which it is tuned."""

import dataclasses
import enum
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

import optax

# Called as factory(schedule, steps, **options). Each option arrives as an array. That
# of a main family must also take a weight_decay, for the leaves with two axes.
Factory: TypeAlias = Callable[..., optax.GradientTransformation]

# The arguments of a family's `make`. Trailing ones with a default may be left out.
Point: TypeAlias = tuple[float, ...]


class Setting(NamedTuple):
    """An optimizer with everything chosen but its learning rate.

    Attributes:
        family: The row of the results in which it competes, such as "Adam".
        name: Its label, such as "Adam(0.9,0.99)". Stored folders know it by that.
        factory, options: Settings with the same factory share one compiled program.
        gain: What `compare` divides the task's guess at a learning rate by.
            For plain momentum, that is its step under a constant gradient of 1.
        is_adaptive: Whether it rescales each coordinate, so needs a rate like Adam's.
    """

    family: str
    name: str
    factory: Factory
    options: dict[str, float | list[float]]
    gain: float = 1.0
    is_adaptive: bool = True


class Role(enum.Enum):
    """Where a family runs."""

    # In `compare` and `published`. Also in `switch`, if it has a peer or is one.
    MAIN = enum.auto()
    # In `compare`.
    COMPARED = enum.auto()
    # On the PINNs of `published`, where lbfgs.py trains it by the clock.
    THEN_LBFGS = enum.auto()


@dataclasses.dataclass(frozen=True)
class Family:
    """The settings over which one optimizer is tuned.

    Each hyperparameter has a *ladder*: the values that it may take, in order. `compare`
    starts at a few points, and climbs a ladder while the best point is at the edge of
    those that were tried. `published` and `switch` take a few fixed points.

    Attributes:
        make: Makes the setting at a point. Each argument has one of the ladders.
        first_points: Where `compare` starts. The first one wins a tie.
        is_ours: Whether it has the aggregated momentum. Any other is a rival.
        peer: For one of ours, the family that differs from it in the momentum alone.
        usual_point: What `published` and `switch` run, with only the rate tuned.
        pinn_points: What `published` tries on a PINN, if not just the usual point.
        authors_point: Its authors' default, if that gets a row beside the tuned one.
            It must be one of the ``pinn_points``. `switch` takes it in place of the
            usual point.
    """

    make: Callable[..., Setting]
    ladders: Sequence[Sequence[float]]
    first_points: Sequence[Point]
    role: Role = Role.COMPARED
    is_ours: bool = False
    peer: str | None = None
    usual_point: Point = ()
    pinn_points: Sequence[Point] = ()
    authors_point: Point | None = None

    def __post_init__(self) -> None:
        """Fails at once, where `published` would fail or skip a row after hours."""
        if self.authors_point and self.authors_point not in self.pinn_points:
            raise ValueError(f"the pinn_points of {self.name} lack its authors_point")
        if self.role is Role.MAIN:
            # This raises if there is no usual point, or if it takes no weight decay.
            usual = self.make(*self.usual_point)
            rate = optax.constant_schedule(1.0)
            usual.factory(rate, 1, weight_decay=0.1, **usual.options)

    @property
    def name(self) -> str:
        return self.first_settings()[0].family

    def first_settings(self) -> list[Setting]:
        return [self.make(*point) for point in self.first_points]

    def points_by_name(self) -> dict[str, Point]:
        """Returns every point that tuning can reach, by the name of its setting."""
        points = itertools.product(*self.ladders)
        return {self.make(*point).name: point for point in points}

    def next_points(self, best: Point, tried: Collection[Point]) -> list[Point]:
        """Returns the best point's neighbours that lie beyond all tried ones."""
        neighbours = []
        for axis, ladder in enumerate(self.ladders):
            best_rung = ladder.index(best[axis])
            tried_rungs = [ladder.index(point[axis]) for point in tried]
            for rung in (best_rung - 1, best_rung + 1):
                is_beyond = rung < min(tried_rungs) or rung > max(tried_rungs)
                if is_beyond and 0 <= rung < len(ladder):
                    neighbours.append((*best[:axis], ladder[rung], *best[axis + 1 :]))
        return neighbours


def fixed(*settings: Setting, **fields: Any) -> Family:
    """Returns a family of just these settings. Its usual one is the first."""

    def setting_at(index: int = 0) -> Setting:
        return settings[index]

    indices = range(len(settings))
    return Family(setting_at, [indices], [(index,) for index in indices], **fields)


def one_ladder(
    make: Callable[[float], Setting],
    ladder: Sequence[float],
    first: Sequence[float],
    **fields: Any,
) -> Family:
    """Returns a family with one hyperparameter."""
    return Family(make, [ladder], [(value,) for value in first], **fields)


def family_of(setting_name: str) -> str:
    """Returns the family that a setting's name starts with: Adam for Adam(0.9,0.99)."""
    return setting_name.partition("(")[0]
