"""Stored references beside fresh ones from another seed: `python benchmarks/task_agreement.py [TASK ...]`.

Two sound references lie about the sum of their floors apart. The p-value is the share of random ways of
dealing their replicates into two groups that lie at least as far apart as the two references do.
"""

import sys

import numpy as np

from bayesda.benchmarking.references import computed
from bayesda.benchmarking.tasks import Task
from bayesda.experiments import catalogue
from bayesda.experiments.running import use_compilation_cache
from bayesda.io.results import groups_of
from bayesda.mcmc.replicates import Moments
from bayesda.scoring.distances import distances, marginal_distances
from bayesda.scoring.scores import DISTANCES
from bayesda.scoring.stored import replicates_of, scorer_of

DEALS = 999


def distance(p, q, score):
    if score == "kl":
        return distances(q.mean - p.mean, p.covariance, q.covariance)[:2].sum(axis=0).mean()
    return marginal_distances(q.mean - p.mean, p.variance, q.variance)[0].mean()


def cells(task, stored, fresh):
    if not fresh.certified:
        return ["the fresh one is NOT certified", "", ""]
    groups = [groups_of(own.results) for own in (stored, fresh)]
    floors = sum(scorer_of(own, has_draws=False).floor[DISTANCES.index(task.score)] for own in groups)
    first, second = map(replicates_of, groups)
    found = distance(first.pooled(), second.pooled(), task.score)
    if first.size == 1:
        return [f"{found:.1g}", "0", "exact"]
    both = first._replace(
        replicates=Moments(*map(np.concatenate, zip(first.replicates, second.replicates, strict=True)))
    )
    rng = np.random.default_rng(0)
    deals = (np.split(rng.permutation(both.size), [first.size]) for _ in range(DEALS))
    further = sum(distance(both.pooled(one), both.pooled(other), task.score) >= found for one, other in deals)
    return [f"{found:.2g}", f"{floors:.2g}", f"{(further + 1) / (DEALS + 1):.3f}"]


if __name__ == "__main__":
    use_compilation_cache()
    print("| Task | Distance | Floors | p | Tuning record: distance | Floors | p |\n" + "|---" * 7 + "|")
    for task in map(Task.named, sys.argv[1:] or catalogue.tasks()):
        row = [f"`{task.name}`"]
        for tuning in (False, True):
            row += cells(task, task.loaded(tuning).reference, computed(task, tuning=tuning, seed=1))
        print(f"| {' | '.join(row)} |", flush=True)
