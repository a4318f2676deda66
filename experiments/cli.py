"""The command line's arguments. commands.py has a function of each command's name.

Some commands offer choices that only the experiments know, and importing those takes
seconds. So a command's arguments are declared only once it has been named, and the
list of commands appears at once.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from experiments.data.options import DELIMITERS
from experiments.errors import InputError

_SEEDS_BY_TASK = "3, and 10 on the PINNs"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


# Types of values


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) < 2**31:
        raise argparse.ArgumentTypeError(
            f"needs a whole number from 1 up, got {text!r}"
        )
    return int(text)


def _row_number(text: str) -> int:
    return 0 if text == "0" else _count(text)


def _betas(text: str) -> list[float]:
    return _numbers(text, "numbers in [0, 1)", lambda beta: 0 <= beta < 1)


def _positive_numbers(text: str) -> list[float]:
    return _numbers(text, "positive numbers", lambda number: 0 < number < math.inf)


def _numbers(text: str, wanted: str, is_valid: Callable[[float], bool]) -> list[float]:
    error = argparse.ArgumentTypeError(f"needs {wanted} between commas, got {text!r}")
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise error from None
    if not all(is_valid(number) for number in numbers):
        raise error
    return numbers


# Arguments that several commands share


def _add_out_and_steps(parser: _Parser, folder: str, steps: int | None) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"where to write (default: results/{folder})",
    )
    parser.add_argument(
        "--steps",
        type=_count,
        default=steps,
        metavar="N",
        help=f"steps in each run (default: {steps or 'as published'})",
    )


def _add_data_dir(parser: _Parser, may_download: bool = True) -> None:
    places = "AGGHB_DATA_DIR, a cache" + (", a download" if may_download else "")
    parser.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help=f"holds named sets (default: {places})",
    )


def _add_float32(parser: _Parser) -> None:
    parser.add_argument(
        "--float32",
        dest="dtype",
        action="store_const",
        const="float32",
        default="float64",
        help="single precision, for TPUs; shows f - f* down to about 1e-6 only",
    )


def _add_seeds(parser: _Parser, default: int | None, shown_default: str = "") -> None:
    parser.add_argument(
        "--seeds",
        type=_count,
        default=default,
        metavar="N",
        help=f"runs of each setting (default: {shown_default or default})",
    )


def _add_choices(
    parser: _Parser, flag: str, choices: Sequence[str], defaults: Sequence[str]
) -> None:
    """Adds a flag that may be repeated. Its value is None if it is never given."""
    left_out = [choice for choice in choices if choice not in defaults]
    default = f"all but {', '.join(left_out)}" if left_out else "all"
    parser.add_argument(
        flag,
        choices=choices,
        action="append",
        help=f"may be repeated (default: {default})",
    )


# Each command's arguments


def _demo(parser: _Parser) -> None:
    _add_out_and_steps(parser, "demo", steps=1000)
    _add_float32(parser)


def _paper(parser: _Parser) -> None:
    _add_out_and_steps(parser, "paper", steps=1000)
    _add_data_dir(parser)
    _add_float32(parser)


def _logreg(parser: _Parser) -> None:
    from experiments.problems.logistic import PROBLEMS

    parser.add_argument(
        "data",
        metavar="FILE_OR_NAME",
        help="a file, or a9a, madelon, australian or australian_scale",
    )
    _add_out_and_steps(parser, "logreg-NAME", steps=1000)
    _add_table_options(parser)
    _add_choices(parser, "--problem", PROBLEMS, PROBLEMS)
    parser.add_argument(
        "--betas",
        type=_betas,
        metavar="B,B,...",
        help="AggHB's betas (default: 0.9,0.95,0.99, and 0.9,0.95 for nonconvex)",
    )
    parser.add_argument(
        "--grid",
        type=_positive_numbers,
        metavar="A,A,...",
        help="try the step sizes A/L (default: the powers of two from 1/64 to 256)",
    )
    _add_data_dir(parser)
    _add_float32(parser)


def _add_table_options(parser: _Parser) -> None:
    parser.add_argument(
        "--label",
        metavar="NAME_OR_NUMBER",
        help="a table's label column, counted from 1 (default: the one named label, "
        "target, class or y, else the first or last if just one has two values)",
    )
    parser.add_argument(
        "--drop",
        action="append",
        default=[],
        metavar="NAME_OR_NUMBER",
        help="a column to leave out; may be repeated",
    )
    parser.add_argument(
        "--keep",
        action="append",
        default=[],
        metavar="NAME_OR_NUMBER",
        help="a column to use though it looks like an id; may be repeated",
    )
    parser.add_argument(
        "--header",
        type=_row_number,
        metavar="ROW",
        help="the row with the columns' names, or 0 for none (default: a guess)",
    )
    parser.add_argument("--delimiter", choices=DELIMITERS, help="(default: a guess)")
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help=". or , (default: a guess)",
    )


def _theory(parser: _Parser) -> None:
    _add_out_and_steps(parser, "theory", steps=100_000)
    _add_data_dir(parser, may_download=False)
    _add_float32(parser)


def _solvers(parser: _Parser) -> None:
    from experiments.solvers.jobs import NAMES

    _add_out_and_steps(parser, "solvers", steps=5000)
    _add_choices(parser, "--problem", NAMES, NAMES)
    _add_data_dir(parser)


def _compare(parser: _Parser) -> None:
    from experiments.compare.rounds import FAMILY_NAMES
    from experiments.networks.request import USUAL_STEPS
    from experiments.networks.tasks import OWN_TASKS, SMALL_TASKS, TASKS

    _add_out_and_steps(parser, "compare", USUAL_STEPS)
    _add_seeds(parser, default=None, shown_default=_SEEDS_BY_TASK)
    _add_choices(parser, "--task", OWN_TASKS, SMALL_TASKS)
    _add_choices(parser, "--family", FAMILY_NAMES, FAMILY_NAMES)
    notes = ["aggadam-2 has the betas (0, 0.99)."]
    for name, task in TASKS.items():
        if task.only_families is not None:
            notes.append(
                f"By default {name} runs only {', '.join(task.only_families)}."
            )
    parser.epilog = " ".join(notes)


def _published(parser: _Parser) -> None:
    from experiments.networks.tasks import PUBLISHED_TASKS
    from experiments.published.protocol import ALL_FAMILIES

    _add_out_and_steps(parser, "published", steps=None)
    _add_seeds(parser, default=None, shown_default="3, and 5 on the PINNs")
    _add_choices(parser, "--task", PUBLISHED_TASKS, PUBLISHED_TASKS)
    _add_choices(parser, "--family", ALL_FAMILIES, ALL_FAMILIES)
    _add_data_dir(parser)
    parser.epilog = "Adam+L-BFGS runs only on the PINNs, and goes by the clock."


def _switch(parser: _Parser) -> None:
    from experiments.networks.request import USUAL_STEPS
    from experiments.networks.tasks import SMALL_TASKS
    from experiments.switch.jobs import OURS

    _add_out_and_steps(parser, "switch", USUAL_STEPS)
    _add_seeds(parser, default=None, shown_default=_SEEDS_BY_TASK)
    _add_choices(parser, "--task", SMALL_TASKS, SMALL_TASKS)
    _add_choices(parser, "--family", OURS, OURS)
    parser.epilog = (
        "Each task also gets a short run, with a tenth of the steps. "
        "A family's peer and Adam run with it."
    )


def _redraw(parser: _Parser) -> None:
    parser.add_argument("out", type=Path, metavar="DIR", help="an earlier --out")


class _Command(NamedTuple):
    purpose: str
    add_arguments: Callable[[_Parser], None]


_COMMANDS = {
    "demo": _Command("HB and AggHB on Rosenbrock and breast cancer, offline", _demo),
    "paper": _Command("both figures of the paper, with its claims judged", _paper),
    "logreg": _Command(
        "the paper's comparison on a two-class table or LIBSVM file", _logreg
    ),
    "solvers": _Command("minimize and auto_agghb beside other solvers", _solvers),
    "theory": _Command(
        "bounds beside runs, certified rates, and untuned settings", _theory
    ),
    "compare": _Command(
        "our optimizers and tuned rivals on small networks, offline", _compare
    ),
    "published": _Command(
        "our optimizers on six benchmarks that others published", _published
    ),
    "switch": _Command(
        "our optimizers at the tuned rates of their peers, offline", _switch
    ),
    "redraw": _Command(
        "write the figures, tables and report again from saved results", _redraw
    ),
}


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Returns the options. ``command`` is the name of the command."""
    parser = _Parser(
        prog="python -m experiments",
        description="Experiments with AggHB. Each writes report.md, figures and CSV "
        "files to a folder, and goes on from there if it was interrupted.",
    )
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, add_arguments) in _COMMANDS.items():
        subparser = subparsers.add_parser(name, help=purpose, description=purpose)
        if name in arguments:
            add_arguments(subparser)
    return parser.parse_args(arguments)
