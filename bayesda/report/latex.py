"""The score table as LaTeX, for a paper."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

import pandas as pd

from .results import Results
from .selection import Selection, chosen_names
from .verdict import moment

_HEADINGS = {
    "kl": "KL",
    "hellinger2": "Hellinger$^2$",
    "kl_marginal": "Marginal KL",
    "kl_density": "Density KL",
    "hellinger2_density": "Density Hellinger$^2$",
    "kl_large_scale": "Large-scale KL",
    "kl_time_averaged": "Time-averaged KL",
    "e_mean": r"$e_\mathrm{mean}$",
    "e_variance": r"$e_\mathrm{variance}$",
    "e_truth": r"$e_\mathrm{truth}$",
    "e_obs": r"$e_\mathrm{obs}$",
    "e_map": r"$e_\mathrm{MAP}$",
    "rmse": "RMSE",
    "rmse_field": "Field RMSE",
    "crps": "CRPS",
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After the end of a row, LaTeX would read these as that command's options.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
    # pdfLaTeX has no Greek text. These are the letters that it has as symbols.
    **{
        letter: f"$\\{name.title() if letter.isupper() else name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
}
_MOST_DIGITS = 7


def escaped(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = "".join(_ESCAPES.get(character, character) for character in " ".join(text.split()))
    return re.sub(r"-(?=-)", "-{}", text)


def number(value: float, error: float = math.nan) -> str:
    """A value to its error's first digit, or its second if the first is 1. With no error, three digits."""
    if not math.isfinite(value):
        return "--" if math.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"
    # An error that is smaller still is that of rounding.
    has_error = abs(value) * 10**-_MOST_DIGITS < error < math.inf
    if value == 0 and not has_error:
        return "$0$"
    digits = 3 if not has_error else 2 if f"{error:.1e}".startswith("1") else 1
    place = _exponent(error if has_error else value, max(digits, 2)) + 1 - digits
    size = _exponent(max(abs(value), error if has_error else 0), 3)
    power = 0 if -4 <= size < 6 else size
    parts = [
        f"{round(float(part), -place) / 10.0**power:z.{max(power - place, 0)}f}"
        for part in (value, error)[: 1 + has_error]
    ]
    text = r" \pm ".join(parts)
    if power:
        text = (f"({text})" if has_error else text) + rf" \times 10^{{{power}}}"
    return f"${text}$"


def _exponent(value: float, digits: int) -> int:
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def table(
    results: Results,
    scores: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> str:
    """A `tabular` with a row for each method and a column for each score."""
    selection = Selection(results, methods, labels)
    ranked_by = selection.ranking.columns[0]
    columns = _columns(results.scores, ranked_by, scores)
    rows = [_row(selection, name, columns) for name in selection.best_first]
    lines = [
        r"% This table needs \usepackage{booktabs}. An error is one standard error.",
        f"% Bold marks the best method by {ranked_by}, and those that cannot be told apart from it.",
        rf"\begin{{tabular}}{{l{'r' * len(columns)}}}",
        r"\toprule",
        " & ".join(["Method", *map(_heading, columns)]) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _columns(table: pd.DataFrame, ranked_by: str, wanted: Sequence[str] | None) -> list[str]:
    known = [name for name in table if not name.endswith(("_error", "_floor", "diverged", "diverged_at"))]
    if wanted is not None:
        return chosen_names("scores", "score", wanted, known)
    filled = [name for name in known if table[name].notna().any()]
    usual = ["energy_distance", "rmse_field" if "rmse_field" in filled else "rmse", "coverage", "log_score"]
    # Four columns with their errors are as wide as a page.
    return list(dict.fromkeys([ranked_by, *(name for name in usual if name in filled)]))[:4]


def _heading(score: str) -> str:
    return _HEADINGS.get(score) or escaped(score.replace("_", " ").capitalize())


def _row(selection: Selection, name: str, columns: list[str]) -> list[str]:
    own, ranking = selection.scores.loc[name], selection.ranking
    ranked_by, label = ranking.columns[0], selection.labels.get(name, escaped(name))
    label = "{}" + label if label.lstrip().startswith(("[", "*")) else label
    is_ranked = math.isfinite(own[ranked_by])
    if own["diverged"]:
        remark = f"diverged at time {moment(own['diverged_at'])}"
        if own["runs"] > 1:
            remark = f"diverged in {selection.estimates[name].attrs['diverged_runs']} of {own['runs']} runs"
        if not is_ranked:
            return [label, rf"\multicolumn{{{len(columns)}}}{{c}}{{{remark}}}"]
        label += f" ({remark})"
    cells = {score: number(own[score], own.get(f"{score}_error", math.nan)) for score in columns}
    cells |= {"runs": f"${own['runs']}$"} if "runs" in cells else {}
    if not (is_ranked and (name == ranking.index[0] or ranking["tied_with_best"][name])):
        return [label, *cells.values()]
    return [_bold(label), *(_bold(cell) if score == ranked_by else cell for score, cell in cells.items())]


def _bold(text: str) -> str:
    return rf"\textbf{{\boldmath {text}}}" if "$" in text else rf"\textbf{{{text}}}"
