"""`make tasks` runs this, to make the stored references and leaderboards again from the stored data."""

import argparse

from ..experiments import catalogue
from ..experiments.running import use_compilation_cache
from . import entries, references
from .tasks import Task

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bayesda.benchmarking", description=__doc__)
    parser.add_argument("tasks", nargs="*", choices=list(catalogue.tasks()), help="by default, all")
    parser.add_argument("--only", choices=["references", "leaderboards"])
    arguments = parser.parse_args()
    use_compilation_cache()
    for task in map(Task.named, arguments.tasks or catalogue.tasks()):
        for tuning in (False, True) if arguments.only != "leaderboards" else ():
            references.store(task, references.computed(task, tuning=tuning), tuning=tuning)
        if arguments.only != "references":
            entries.store(task)
        print(f"{task.name} is rebuilt.", flush=True)
