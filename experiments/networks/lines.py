"""The line with which figures draw each family."""

from experiments.networks.optimizers import OURS, PEERS
from experiments.results.output import BLUE, GREEN, ORANGE, PURPLE, VERMILION

OTHER_LINE = {"color": "black", "linestyle": ":"}


def _main_lines() -> dict[str, dict[str, str]]:
    """Each of ours has a solid line, and its peer a dashed one of the same colour."""
    colours = (VERMILION, BLUE, GREEN, PURPLE, ORANGE)
    lines = {}
    for name, colour in zip(OURS, colours, strict=False):
        lines[name] = {"color": colour, "linestyle": "-"}
        lines.setdefault(PEERS[name], {"color": colour, "linestyle": "--"})
    return lines


LINES = _main_lines()
