"""Write docs/leaderboards.md and its figure from the stored leaderboards."""

from pathlib import Path

import matplotlib as mpl

import bayesda as bda
from bayesda.benchmarking import page
from bayesda.experiments import catalogue
from bayesda.report.figures.cost import distance_against_cost
from bayesda.report.figures.style import SETTINGS
from bayesda.report.verdict import MEANINGS, number

DOCS = Path(__file__).parents[1] / "docs"
INTRODUCTION = """# Leaderboards

Each table ranks the built-in methods on one [benchmark task](tasks.md), by their distance from the posterior.
That page says [how the tables are made](tasks.md#how-a-leaderboard-is-made), and
[what they show](tasks.md#what-the-leaderboards-show). `bayesda benchmark TASK` writes the same table as a
page, with more scores and a plot of distance against cost.
`python benchmarks/leaderboards_page.py` writes this page.
"""


def section(name):
    board = bda.leaderboard(name)
    header, rows = page.cells(board)
    lines = [header, ["---"] * len(header), *([*row[:-1], f"`{row[-1]}`"] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    summary = f"{page.headline(board)} The floor is {number(board.floor, 2)} nats."
    return f"## {name}\n\n{summary}\n{page.against_rmse(board)}\n\n{table}\n"


def text():
    return "\n".join([INTRODUCTION, *map(section, catalogue.tasks())])


if __name__ == "__main__":
    (DOCS / "leaderboards.md").write_text(text(), encoding="utf-8")
    board = bda.leaderboard("lorenz96-noisy")
    with mpl.rc_context(SETTINGS):
        distance_against_cost(board.table, MEANINGS[board.score], board.floor).savefig(
            DOCS / "leaderboard.png", dpi=90
        )
