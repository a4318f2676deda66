"""The paper's empirical claims, each judged from the measured errors."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from experiments.paper import rosenbrock, tuning
from experiments.paper.tuning import Tuned
from experiments.results.job import Result

TIE = 0.05  # A smaller relative difference is no win.


class Claim(NamedTuple):
    """A claim and AggHB's outcomes ("win", "tie" or "loss") under each condition."""

    text: str
    outcomes: dict[str, list[str]]
    ties_support: bool

    @property
    def verdict(self) -> str:
        found = {outcome for own in self.outcomes.values() for outcome in own}
        if found <= ({"win", "tie"} if self.ties_support else {"win"}):
            return "holds"
        return "holds in part" if "win" in found else "fails"

    @property
    def evidence(self) -> str:
        def score(outcomes: list[str]) -> str:
            count = collections.Counter(outcomes)
            return f"{count['win']}–{count['tie']}–{count['loss']}"

        return "; ".join(f"{name}: {score(o)}" for name, o in self.outcomes.items())


def compare(ours: float, rivals: Iterable[float], level: float) -> str:
    """Sets an error against the best rival's. Within `TIE` or ``level`` is a tie."""
    rank = lambda error: math.inf if math.isnan(error) else error
    ours, best = rank(ours), min(map(rank, rivals))
    if math.isclose(ours, best, rel_tol=TIE, abs_tol=level):
        return "tie"
    return "win" if ours < best else "loss"


def compare_runs(ours: Tuned, rivals: Sequence[Tuned], result: Result) -> str:
    """Among runs whose errors cannot be told from zero, the first to get there wins."""
    if ours.has_arrived and any(run.has_arrived for run in rivals):
        stride = float(result.values["steps"][1])  # A smaller lead cannot be seen.
        return compare(ours.arrival, [run.arrival for run in rivals], stride)
    return compare(ours.error, [run.error for run in rivals], tuning.level(result))


def logistic_claims(results: Sequence[Result], steady: bool = False) -> list[Claim]:
    """Those of the four claims on logistic regression that these results bear on."""
    ridge, standard = ("convex", "strongly-convex"), ("HB(0.9)", "HB(0.95)")
    claims = []
    for text, problems, rivals, ties_support in [
        (
            "AggHB beats HB(0.9) and HB(0.95) in all cases",
            (*ridge, "nonconvex"),
            standard,
            False,
        ),
        (
            "Convex: its large beta does not put AggHB behind those two",
            ridge,
            standard,
            True,
        ),
        ("Convex: HB(0.99) does badly, so AggHB beats it", ridge, ("HB(0.99)",), False),
        (
            "Non-convex: AggHB matches the better of those two",
            ("nonconvex",),
            standard,
            True,
        ),
    ]:
        outcomes = collections.defaultdict(list)
        for result in (r for r in results if r.settings["problem"] in problems):
            for budget, record in tuning.budgets(result).items():
                *baselines, ours = tuning.tune(result, record, steady)
                others = [run for run in baselines if run.method in rivals]
                outcome = compare_runs(ours, others, result)
                outcomes[f"{budget} steps"].append(outcome)
        if outcomes:
            claims.append(Claim(text, outcomes, ties_support))
    return claims


def rosenbrock_claims(result: Result) -> list[Claim]:
    """The two claims on the Rosenbrock function."""
    level = 16 * float(np.finfo(result.settings["dtype"]).eps)

    def claim(text: str, measure: Callable[[rosenbrock.Tuned], float]) -> Claim:
        outcomes, tuned = collections.defaultdict(list), rosenbrock.tuned(result)
        for protocol, (rival, ours) in tuned.items():
            papers = protocol._replace(stride=1) == next(iter(tuned))
            name = "the paper's protocol, by grid" if papers else "other protocols"
            outcomes[name].append(compare(measure(ours), [measure(rival)], level))
        return Claim(text, outcomes, False)

    return [
        claim(
            "Rosenbrock: AggHB oscillates less (a shorter path)", lambda run: run.length
        ),
        claim("Rosenbrock: AggHB ends closer", lambda run: run.error),
    ]
