"""The line with which figures draw each family."""

from experiments.networks.family import Role
from experiments.networks.optimizers import PEERS, names_with
from experiments.results.output import BLUE, GREEN, ORANGE, PURPLE, VERMILION

OTHER_LINE = {"color": "black", "linestyle": ":"}


def _main_lines() -> dict[str, dict[str, str]]:
    """Each of ours has a solid line, and its peer a dashed one of the same colour."""
    ours = [name for name in names_with(Role.MAIN) if name in PEERS]
    colours = (VERMILION, BLUE, GREEN, PURPLE, ORANGE)
    lines = {}
    for name, colour in zip(ours, colours, strict=False):
        lines[name] = {"color": colour, "linestyle": "-"}
        lines.setdefault(PEERS[name], {"color": colour, "linestyle": "--"})
    return lines


LINES = _main_lines()
