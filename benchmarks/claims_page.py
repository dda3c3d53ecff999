"""Write docs/claims.md and the README's counts from the folders that `bayesda reproduce` wrote."""

import csv
import re
import sys
from collections import Counter
from pathlib import Path

from bayesda.experiments.verdicts import MEANINGS

ROOT = Path(__file__).parents[1]
PAGE, README = ROOT / "docs" / "claims.md", ROOT / "README.md"
INTRODUCTION = """# The papers' claims

`bayesda reproduce SOURCE` runs a paper's study, and writes its tables, figures, `claims.csv` and a report. It
resumes if interrupted. `--quick` gives a smaller version, whose runs are too few to reproduce anything. Chen
and Majda's is then too short to be certified. `make claims` runs every study in full and writes this page.

{summary}
## How a verdict is reached

**A number** is shown as the median of our runs, with their range in brackets. Its band is where one more run
would fall 95% of the time (Student's prediction interval, on a log scale), widened by the published rounding.
This treats the published number as one run as long as ours. It is `reproduced` if it lies inside that band,
there are at least five runs, and the band's top is at most twice its bottom. Otherwise it is `same order` if
our median is within the factor that the row states, or within a factor of 5 when the number lies inside a
band that is too wide. A row with two numbers takes the worse verdict.

**A statement** is put as a condition on each run, and any threshold in it is our reading of the source's
words. It is `reproduced` if it holds in so many runs that a fair coin would do as well less than 5% of the
time: 5 of 5, 7 of 8, 15 of 20 or 17 of 24. It is `same order` if it only holds in most runs, or in a single
one. Otherwise it `differs`, which says that our runs do not support it, and not that they prove the opposite.

An agreement is an `own check` if nothing is published, or if it rests on a tuning or a set-up that we chose.
A miss `differs` in either case. About one in twenty correct numbers misses its 95% band by chance. In a
chaotic model, another processor or version of JAX rounds differently, and so gives other realisations.

Some bands say that a median or a mean was judged alone. No scatter was kept for those rows, so they are
`same order` at best, whatever the seeds behind them would show.
"""
SOURCES = {
    "branicki": """## Branicki, Gershgorin and Majda (2012)

Errors of u are RMS errors over the observation error √r, as medians over 20 seeds (5 with a wrong parameter
or for Figure 23). Records have 1,000 observations (8,000 for Figure 23), where the paper's span 20 forcing
periods. Unless a claim says otherwise, (interval, r) is (0.6, 0.5), (1, 0.05) and (0.08, 0.0008) in the
three regimes; divergence is counted at r = 0.05. The text gives no interval or r for Figure 23. We chose them
to match its error of u, so that error is not compared. KL is the median of 3 seeds over 100 observations.
See also [the model](spekf.md).
""",
    "law-stuart": """## Law and Stuart (2012)

The paper gives one realisation of each set-up. For those of its Table 2 (chaotic, T = 0.2) we run five, each
with its own truth, prior mean and noise, and show their range beside the published value. Every other set-up
and each long run has one realisation, so it can be `same order` at best. A claim also differs when our error
is smaller than the band allows. See also [the model](navier-stokes.md).
""",
    "chen-majda": """## Chen and Majda (2016)

Only the claims in the paper's text are compared, and not its plots. Scores are means over the times from 20
to 200 on the balanced modes, as medians over 8 seeds; 5 for the sweeps of the tracers, their noise and the
waves' energy, and for the coupled posterior. The step is 0.01, and 0.05 for that posterior. See also
[the model](tracers.md).
""",
    "majda-lecture": """## Majda's lecture on filtering turbulence

Errors are RMS over space and time, after spin-up. They are taken over several seeds of 1,000 cycles for
advection, and 24 for the switching mode (2,000 cycles) and the Rossby waves (1,000). Beside a statement they
are means. Lyapunov exponents are from runs of 2,000 time units, without the neutral one. Lorenz-96 filters
are medians over 8 seeds of 1,000 cycles. The lecture leaves many parameters out; [the models](turbulence.md)
lists ours. The [QG](qg.md) figures are from one run of each experiment, and the tracer errors are relative to
the climate's. The published QG statements are from the abstract of Harlim and Majda (2010).
""",
    "dapper": """## DAPPER's benchmarks

The published scores and the tunings are those in DAPPER's own set-ups (Raanes, Chen and Grudzien 2024). A
score is the time mean of the spatial RMS error, which is below the `rmse` of a comparison. Ours are from
5 seeds, over 10,000 cycles of Lorenz-96 and 4,000 of Lorenz-63. With DAPPER's inflation of 1.013, the
24-member ETKF often loses the truth in a run that long, as a textbook NumPy ETKF does too. The row with 1.02
is our own tuning. The EAKF and the particle filter have each had one bad run in ten, so their
verdicts can change from one set of five to the next.
""",
}


def table(folder: Path) -> str:
    with (folder / "claims.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    rows = [
        [f"**{cell}**" if cell == "differs" else cell.replace("|", r"\|") for cell in row] for row in rows
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def section(results: Path, source: str, text: str) -> str:
    """A source with no folder keeps the table that the page has."""
    if ((folder := results / source) / "claims.csv").exists():
        return f"{text}\n{table(folder)}"
    kept = PAGE.read_text(encoding="utf-8").partition(text.splitlines()[0])[2].partition("\n## ")[0]
    rows = [line for line in kept.splitlines(keepends=True) if line.startswith("|")]
    return f"{text}\n{''.join(rows)}" if rows else ""


def main(results: Path) -> None:
    body = "\n".join(filter(None, (section(results, source, text) for source, text in SOURCES.items())))
    counts = Counter(re.findall(rf"\| \**({'|'.join(MEANINGS)})\** \|[^\n]*\|$", body, re.MULTILINE))
    rows = "".join(f"| `{name}` | {counts[name]} | {meaning} |\n" for name, meaning in MEANINGS.items())
    summary = f"| Verdict | Claims | Meaning |\n| --- | --- | --- |\n{rows}"
    PAGE.write_text(f"{INTRODUCTION.format(summary=summary)}\n{body}", encoding="utf-8")
    readme = README.read_text(encoding="utf-8")
    for name in MEANINGS:
        readme = re.sub(rf"\d+(?=\s+`{name}`)", str(counts[name]), readme)
    README.write_text(readme, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
