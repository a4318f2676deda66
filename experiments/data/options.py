"""What the user says about a table, in place of each guess."""

from typing import NamedTuple

LABELS = ("label", "target", "class", "y")
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}


class Options(NamedTuple):
    """The flags of `logreg` that have these names."""

    label: str | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def arguments(self) -> list[str]:
        """The flags that are set, each with its value."""
        return [
            part
            for name, given in self._asdict().items()
            for value in (given if isinstance(given, tuple) else [given])
            if value is not None
            for part in (f"--{name}", str(value))
        ]
