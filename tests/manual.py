"""Reading the code in the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))


def recipe_code(marker):
    """The first block of a page of the guide, and then the one with this marker."""
    pages = filter(None, map(examples, (ROOT / "docs/guide").glob("*.md")))
    (code,) = (page[0] + block for page in pages for block in page if marker in block)
    return code


def recipe(marker):
    """The names that `recipe_code` defines."""
    namespace = {"__name__": __name__}
    exec(recipe_code(marker), namespace)
    return namespace
