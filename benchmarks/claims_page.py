"""Write docs/claims.md from the folders that `bayesda reproduce` wrote, one for each source."""

import csv
import sys
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "claims.md"
INTRODUCTION = """# Reproduced claims

`bayesda reproduce SOURCE` runs a paper's study, and writes its tables, figures, `claims.csv` and a report.
It resumes if interrupted, and `--quick` gives a smaller version, whose verdicts are rough. Chen and
Majda's is then too short to be certified. `make claims` runs every study in full and writes this page.

A verdict is computed from the band beside it: `reproduced`, `differs`, or `new` for what the paper could
not compute. Where nothing is published, a band is that of an independent prototype or our own.
"""
SOURCES = {
    "branicki": """## Branicki, Gershgorin and Majda (2012)

Errors of u are RMS errors over the observation error √r, as medians over 20 seeds (5 with a wrong parameter
or for Figure 23). Records have 1,000 observations (8,000 for Figure 23), where the paper's span 20 forcing
periods. Unless a claim says otherwise, (interval, r) is (0.6, 0.5), (1, 0.05) and (0.08, 0.0008) in the
three regimes; divergence is counted at r = 0.05. KL is the median of 3 seeds over 100 observations. See
also [the model](spekf.md).
""",
    "law-stuart": """## Law and Stuart (2012)

Both sides are one realisation, and not the same one, so the bands are wide. A claim also differs when our
error is smaller than the band allows. See also [the model](navier-stokes.md).
""",
    "chen-majda": """## Chen and Majda (2016)

Only the claims in the paper's text are compared, and not its plots. Scores are means over the times from 20
to 200 on the balanced modes, as medians over 8 seeds; 5 for the sweeps of the tracers, their noise and the
waves' energy, and for the coupled posterior. The step is 0.01, and 0.05 for that posterior. See also
[the model](tracers.md).
""",
    "majda-lecture": """## Majda's lecture on filtering turbulence

Errors are RMS over space and time, after spin-up. They are means over 4 seeds of 1,000 cycles for advection,
and over 24 seeds for the switching mode (2,000 cycles) and the Rossby waves (1,000). Lyapunov exponents are
from 2,000 time units, and the neutral one is not counted. At F = 6 the entropy is 4.9 to 5.0 over five seeds,
and 4.8 to 5.1 by a separate NumPy code. Lorenz-96 filters are medians over 8 seeds of 1,000
cycles. The lecture leaves many parameters out; [the models](turbulence.md) lists ours. The
[QG](qg.md) figures are from one run of each experiment, and the tracer errors are relative to the climate's.
""",
    "dapper": """## DAPPER's benchmarks

The published scores and the tunings are those in DAPPER's own set-ups (Raanes, Chen and Grudzien 2024). A
score is the time mean of the spatial RMS error, which is below the `rmse` of a comparison. Ours is the median
of 5 seeds, with their range, over 10,000 cycles of Lorenz-96 and 4,000 of Lorenz-63. With DAPPER's
inflation of 1.013, the 24-member ETKF often loses the truth in a run that long, as a textbook NumPy ETKF does
too. The row with 1.02 is our own tuning.
""",
}


def table(folder: Path) -> str:
    with (folder / "claims.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    rows = [
        [f"**{cell}**" if cell == "differs" else cell.replace("|", r"\|") for cell in row] for row in rows
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def section(source: str, text: str) -> str:
    """A source with no folder keeps the table that the page has."""
    if ((folder := Path(sys.argv[1]) / source) / "claims.csv").exists():
        return f"{text}\n{table(folder)}"
    kept = PAGE.read_text(encoding="utf-8").partition(text.splitlines()[0])[2].partition("\n## ")[0]
    rows = [line for line in kept.splitlines(keepends=True) if line.startswith("|")]
    return f"{text}\n{''.join(rows)}" if rows else ""


sections = [section(source, text) for source, text in SOURCES.items()]
PAGE.write_text("\n".join([INTRODUCTION, *filter(None, sections)]), encoding="utf-8")
