"""The entry point of `python -m experiments`."""

import os
import re
import signal
import sys
from collections.abc import Sequence

from experiments.cli import parser
from experiments.errors import InputError, printable, show

_INTERRUPTED = "interrupted; the same command goes on from here"
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command, and returns the exit status."""
    try:
        options = parser().parse_args(arguments)
        from experiments.commands import execute  # Slow, and --help does not need it.

        shown = execute(options)
    except ModuleNotFoundError as error:
        message, status = (
            f"{error}: run pip install '.[experiments]' in the checkout",
            2,
        )
    except (InputError, OSError) as error:
        message, status = str(error), 2
    except (MemoryError, RuntimeError) as error:  # XLA raises the latter.
        if not isinstance(error, MemoryError) and not _EXHAUSTED.search(str(error)):
            raise
        message, status = (
            "out of memory: use fewer rows or columns, or a larger machine",
            2,
        )
    except KeyboardInterrupt:
        message, status = _INTERRUPTED, 130
    else:
        show(shown)
        return 0
    print(f"error: {printable(message)}", file=sys.stderr)
    return status


def _leave(*_: object) -> None:
    """Ends at once, which is safe as every file is written atomically.

    A KeyboardInterrupt can be lost or rewrapped inside an import or inside JAX, and
    Python's own exit can crash while a compiler's thread is at work.
    """
    os.write(2, f"\nerror: {_INTERRUPTED}\n".encode())
    os._exit(130)


if __name__ == "__main__":
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, _leave)
    sys.exit(main())
