"""Summaries of errors over seeds, and along a run."""

import numpy as np

from experiments.results.output import Row

TIE_LEGEND = "A ~ marks a tie: a difference that is within twice its standard error."


def mean_and_std(name: str, by_seed: np.ndarray) -> Row:
    """Returns the columns ``name`` and ``name_std``. One seed has no deviation."""
    std = by_seed.std(ddof=1) if len(by_seed) > 1 else np.nan
    return {name: by_seed.mean(), f"{name}_std": std}


def show_spread(row: Row, name: str, number_format: str) -> str:
    """Writes the columns of `mean_and_std` as "mean ± deviation"."""
    mean = format(row[name], number_format)
    std = row[f"{name}_std"]
    return mean if np.isnan(std) else f"{mean} ± {std:{number_format}}"


def differ(errors: np.ndarray, other_errors: np.ndarray) -> bool:
    """Whether two optimizers' mean errors differ by over twice the standard error.

    Both have an entry for each seed. A seed gives both the same start and the same
    batches, so the differences are taken seed by seed. One seed can show nothing.
    """
    differences = errors - other_errors
    if len(differences) < 2:
        return False
    standard_error = differences.std(ddof=1) / np.sqrt(len(differences))
    return bool(abs(differences.mean()) > 2 * standard_error)


def show_ratio(ratio: float, differs: bool) -> str:
    """Writes a ratio of errors with three digits. `TIE_LEGEND` explains the mark."""
    mark = "" if differs else "~"
    return f"{mark}{ratio:#.3g}".removesuffix(".")


def steps_to(target: float, steps: np.ndarray, errors: np.ndarray) -> float:
    """Returns when the errors first reach the target, or NaN if they never do.

    Between two records, the logarithm of the error is interpolated.
    """
    has_reached = errors <= target * (1 + 1e-12)
    if not has_reached.any():
        return np.nan
    first = int(has_reached.argmax())
    records = [first, max(0, first - 1)]  # np.interp wants rising errors.
    return float(np.interp(np.log(target), np.log(errors[records]), steps[records]))
