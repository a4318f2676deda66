"""Runs the tutorial's code, which saves its figures: `make tutorial-figures`."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).parent


def main() -> None:
    page = (DOCS / "guide/tutorial.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    with contextlib.chdir(DOCS / "figures"):
        exec("\n".join(blocks), {})


if __name__ == "__main__":
    main()
