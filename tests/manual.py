"""Reading the code in the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))


def recipe_code(marker):
    """The recipes' first block, and then the one that holds this marker."""
    setup, *blocks = examples(ROOT / "docs/recipes.md")
    (block,) = (code for code in blocks if marker in code)
    return setup + block


def recipe(marker):
    """The names that `recipe_code` defines."""
    namespace = {"__name__": __name__}
    exec(recipe_code(marker), namespace)
    return namespace
