"""How often the reference is certified on hard problems with exact answers, and whether it is then right.

The problems are those of tests/hard_problems. They run in one process, so the first of each kind, plain or
rotated, also pays for compiling. The exit status is 1 if any is certified and wrong.
"""

import argparse
import copy
import logging
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bayesda as bda

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import hard_problems


class Outcome(NamedTuple):
    kind: str
    certified: bool
    wrong: bool
    seconds: float


def as_black_box(model):
    """The same model, whose state passes through a black box before each step."""

    def step(self, x, t, dt):
        return type(model).step(self, bda.external(np.asarray, x, vectorised=True), t, dt)

    own = copy.copy(model)
    object.__setattr__(own, "__class__", type(type(model).__name__, (type(model),), {"step": step}))
    return own


def judge(kind, problem, is_black_box):
    """Compute the problem's reference, and print a line on it. One that raises counts as not certified."""
    start = time.perf_counter()
    try:
        reference = bda.reference(
            as_black_box(problem.model) if is_black_box else problem.model, problem.data
        )
    except Exception as error:  # noqa: BLE001
        print(f"{problem.name:<33} raised {error!r}", flush=True)
        return Outcome(kind, False, False, time.perf_counter() - start)
    seconds = time.perf_counter() - start
    wrong, error = hard_problems.is_wrong(problem, reference), hard_problems.errors(problem, reference)
    failed = ", ".join(check.name for check in reference.certificate.checks if not check.passed)
    print(
        f"{problem.name:<33} certified={reference.certified!s:<5} wrong={wrong!s:<5} "
        f"scored={len(reference.times)}/{len(problem.mean)} "
        f"mean={error.mean:.3f} (z {error.mean_z:.1f}) "
        f"log_deviation={error.log_deviation:.3f} (z {error.log_deviation_z:.1f}) "
        f"evidence={reference.log_evidence - problem.log_evidence:+.2f} "
        f"(error {reference.log_evidence_error:.2f}) {seconds:.1f} s failed: {failed or 'none'}",
        flush=True,
    )
    return Outcome(kind, reference.certified, wrong, seconds)


def table(outcomes):
    groups = {}
    for outcome in outcomes:
        groups.setdefault(outcome.kind, []).append(outcome)
    lines = [
        "| Kind | Problems | Certified | Certified and wrong | Median seconds |",
        "|---|--:|--:|--:|--:|",
    ]
    for kind, group in [*sorted(groups.items()), ("all", outcomes)]:
        certified = [outcome for outcome in group if outcome.certified]
        wrong = sum(outcome.wrong for outcome in certified)
        seconds = statistics.median(outcome.seconds for outcome in group)
        lines.append(f"| {kind} | {len(group)} | {len(certified)} | {wrong} | {seconds:.1f} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--count", type=int, default=hard_problems.COUNT, help="the most problems to run")
    parser.add_argument("--step", type=int, default=1, help="10 keeps to one kind, plain or rotated")
    parser.add_argument("--named", action="store_true", help="run the named problems, not the seeded ones")
    parser.add_argument("--black-box", action="store_true", help="hide each model in bayesda.external")
    options = parser.parse_args()
    total = len(hard_problems.NAMED) if options.named else hard_problems.COUNT
    if not 0 <= options.first < total or min(options.count, options.step) < 1:
        parser.error(f"--first must be from 0 to {total - 1}, and --count and --step at least 1.")
    # The line on each problem names its failed checks already.
    logging.getLogger("bayesda").setLevel(logging.ERROR)
    outcomes = []
    for n in range(options.first, total, options.step)[: options.count]:
        if options.named:
            kind, make = list(hard_problems.NAMED.items())[n]
            outcomes.append(judge(kind, make(), options.black_box))
        else:
            kind = hard_problems.kind_of(n) + ", rotated" * hard_problems.is_rotated(n)
            outcomes.append(judge(kind, hard_problems.problem(n), options.black_box))
    print(f"\n{table(outcomes)}")
    return int(any(outcome.certified and outcome.wrong for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
