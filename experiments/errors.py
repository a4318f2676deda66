"""Text for the terminal, and the one error that is printed without a traceback."""

import sys


class InputError(Exception):
    """Something that the user can mend. The message says what, in one line."""


def printable(text: str) -> str:
    """Spells out line breaks, control characters and undecodable bytes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def show(text: str) -> None:
    """Prints at once, also on a terminal that lacks some of the characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)
