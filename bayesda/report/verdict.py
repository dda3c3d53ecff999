"""A comparison's outcome in words and numbers, for the terminal and the page alike."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..diagnostics.parameters import unreliable
from ..scoring.scores import MAX_FLOOR, blocks
from ..scoring.tables import lacks_joint_kl
from .misfit import misfits
from .results import Results, parameters_of

_SHOWN_COLUMNS = 10
_CAPTIONS = {
    "fields": "Each field against the truth. The column relative is the error divided by the truth's "
    "departure from the climate's mean, so that mean scores 1. A mode that a method lacks is given the "
    "climate's mean, except in the column error/spread.",
    "quantities": "Each quantity against the truth. A quantity is estimated in two ways: by its expectation "
    "under the method's estimate, and by its value at the method's mean. The column share is the ratio of "
    "the time means, and coverage is how often the 95% interval held the truth.",
    "parameters": "The posterior of the unknown parameters given all the data, computed exactly and through "
    "each filter's likelihood. The column shift is the error of the mean, in exact standard deviations, with "
    "its Monte Carlo error. The column kl is KL(exact ‖ filter) between Gaussians fitted to all the "
    "parameters, in unconstrained coordinates.",
    "learning": "Each method's estimate at the last scored time, in its first run. The column inside is the "
    "share of the scored times at which its mean lay within two standard deviations of the posterior's.",
    "innovations": "Each observation is ranked within its one-step prediction, and the rank is turned into a "
    "normal score. If the model and the filter are sound, these scores have a mean of 0, an sd of 1 and no "
    "autocorrelation, each to within about twice its error, and the 95% intervals have a coverage of 0.95. "
    "The column error is the standard error of the mean, were the scores independent.",
}
_INNOVATION_COLUMNS = (
    "mean and sd, ideally 0 and 1, are of the innovations as normal scores; error is the mean's standard "
    "error."
)
_TITLES = {
    "fields": "Skill in each field",
    "quantities": "Skill in each quantity",
    "parameters": "The unknown parameters",
    "learning": "The parameters that the methods learn",
    "innovations": "Checks of the model against the observations",
}
MEANINGS = {
    "kl": "KL(posterior ‖ estimate), nats",
    "kl_marginal": "marginal KL(posterior ‖ estimate), nats",
    "rmse": "RMS error against the truth",
    "rmse_field": "RMS error of the field",
    "log_score": "log score, nats",
}


def moment(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    if isinstance(time, str):
        return re.sub(r"\.0+$", "", time).removesuffix("T00:00:00")
    return f"{time:g}"


def number(value: float, digits: int = 3) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    if 1e-4 <= abs(value) < 1e6:
        return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"
    return f"{value:.{digits - 1}e}"


def value_and_error(value: float, error: float) -> tuple[str, str]:
    """The value to the error's last digit, but to five digits at most; and the error, or ""."""
    if not 1e-13 * abs(value) < error < np.inf or value == 0:
        return number(value), ""
    place = int(np.floor(np.log10(error)))
    if (digits := int(np.floor(np.log10(abs(value)))) - place + 1) >= 3:
        return number(value, min(digits, 5)), f"± {number(error, 1)}"
    is_fixed = error >= 1e-4 and max(abs(value), error) < 1e6
    shown = f"{value:z.{max(1 - place, 0)}f}" if is_fixed else number(value, max(digits + 1, 1))
    return shown, f"± {number(error, 2)}"


def with_error(value: float, error: float) -> str:
    return " ".join(value_and_error(value, error)).strip()


def headline(comparison: Results) -> str:
    ranking = comparison.ranking
    score, best = ranking.columns[0], ranking.iloc[0]
    if not np.isfinite(best[score]):
        return "No method has a finite score."
    value = f"{MEANINGS[score].removesuffix(', nats')} {with_error(best[score], best['error'])}"
    value += " nats" if MEANINGS[score].endswith("nats") else ""
    tied = [ranking.index[0], *ranking.index[1:][ranking["tied_with_best"].iloc[1:]]]
    whose = "stand-in's " * ("reference_model" in comparison.results.attrs)
    goal = f"nearest the {whose}posterior" if score.startswith("kl") else "best"
    if len(tied) > 1 and ranking["error"][tied].isna().any():
        others = _listed(tied[1:])
        return f"{tied[0]} scores best, {value}, but with errors unknown it ties with {others}."
    if len(tied) > 1:
        return f"{_listed(tied)} tie as {goal}, and cannot be told apart: {value} for {tied[0]}."
    return f"{tied[0]} is {goal}: {value}." if len(ranking) > 1 else f"{tied[0]} scores {value}."


def notes(comparison: Results) -> list[str]:
    estimates, lines = comparison.estimates, [f"Scored on {scope_of(comparison)}."]
    if "smoothing" in comparison.results.attrs:
        lines.append("The methods are smoothers, and they and the posterior use all the data at every time.")
    if unscored := [name for name in parameters_of(comparison) if name not in comparison.variables]:
        lines.append(f"The scores leave out {_listed(unscored)}, which a method lacks or `variables` omits.")
    if "parameters" in comparison.results.children:
        lines += _parameter_notes(comparison)
    if lost := int((~comparison.group("scores")["resolved"]).sum()):
        lines.append(
            f"The posterior spread of {lost} of them is rounding error, so the marginal "
            "scores and the coverage leave those variables out."
        )
    lines += [*_ranking_notes(comparison), *_error_notes(comparison)]
    lines += [f"{name}: {own.attrs['warning']}" for name, own in estimates.items() if "warning" in own.attrs]
    lines += [
        f"{name} is an oracle: it sees more of the simulation than the posterior does."
        for name, own in estimates.items()
        if "oracle" in own.attrs
    ]
    lines += _starved(comparison)
    if not np.isin(comparison.variables, comparison.group("data").get("truth", {"state": []})["state"]).any():
        lines.append("The data have no truth for these variables, so rmse, coverage and crps are empty.")
    for name, own in estimates.items():
        if "diverged_at" in own.attrs:
            hint = own.attrs.get("hint", "")
            lines.append(f"{name} diverged at time {moment(own.attrs['diverged_at'])}. {hint}".strip())
        elif "diverged_runs" not in own.attrs and np.isinf(comparison.scores["kl_marginal"][name]):
            lines.append(
                f"{name} has no spread in some variable at some time, so every KL from it is infinite."
            )
        if (runs := comparison.scores["runs"][name]) > 1 and "diverged_runs" in own.attrs:
            lines.append(f"{name} diverged in {own.attrs['diverged_runs']} of its {runs} runs.")
    return lines + [text for text in [comparison.results.attrs.get("notes")] if text]


def reference_notes(reference: Results) -> list[str]:
    """What a reference knows, for when there are no methods yet."""
    given = "all the data" if "smoothing" in reference.results.attrs else "the data up to each time"
    lines = [f"It scores {scope_of(reference)}, given {given}.", *_starved(reference)]
    attrs = reference.results["reference"].attrs if "reference" in reference.results.children else {}
    if np.isfinite(evidence := attrs.get("log_evidence", np.nan)):
        error = attrs["log_evidence_error"]
        margin = f" ± {max(error, 0.01):.2f}" if error > 0 else ""
        lines.append(f"The log evidence is {evidence:.2f}{margin} nats.")
    return lines + [text for text in [reference.results.attrs.get("notes")] if text]


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def scope_of(results: Results) -> str:
    variables, times = results.variables, results.times.to_numpy()
    names = ", ".join(variables) if len(variables) <= 8 else f"{len(variables)} variables"
    if len(times) == 1:
        return f"{names}, at time {moment(times[0])}"
    return f"{names}, at {len(times)} times, {moment(times[0])} to {moment(times[-1])}"


def _starved(results: Results) -> list[str]:
    count = int(results.group("reference")["starved"].sum()) if "reference" in results.results.children else 0
    text = (
        f"The reference failed at {count} time(s). Those times are flagged, and left out of every distance."
    )
    return [text] if count else []


def _ranking_notes(comparison: Results) -> list[str]:
    """Why the ranking is by the marginal KL, if it is."""
    table, size = comparison.scores, len(comparison.variables)
    if comparison.ranking.columns[0] != "kl_marginal":
        return []
    floor, joint = table["kl_floor"].iloc[0], comparison.group("scores").attrs["joint_variables"]
    lacking = table["kl"][lacks_joint_kl(table)]
    causes = {
        "is infinite for {} (a singular covariance, as of an ensemble no larger than the state)": np.isinf(
            lacking
        ),
        "is unknown for {} (variances alone)": np.isnan(lacking),
    }
    reason = " and ".join(
        text.format(_listed(list(lacking.index[has]))) for text, has in causes.items() if has.any()
    )
    reason = reason if floor <= MAX_FLOOR else f"cannot be resolved (its floor is {number(floor)} nats)"
    reason = f"is out of reach in {size} dimensions" if joint < size else reason
    lines = [f"The joint KL {reason}, so the ranking uses the marginal KL, the mean over single variables."]
    if 0 < joint < size:
        lines.append(f"kl_large_scale is the joint KL of the {joint} variables of largest scale.")
    return lines


def _error_notes(comparison: Results) -> list[str]:
    """What the error bars hold, and which neighbours they cannot tell apart."""
    scores, ranking, runs, lines = (
        comparison.group("scores"),
        comparison.ranking,
        comparison.scores["runs"],
        [],
    )
    for count, names in runs[runs > 1].groupby(runs).groups.items():
        lines.append(
            f"The scores of {_listed(list(names))} are means over {count} runs, and their errors include the "
            "runs' scatter."
        )
    is_random = scores["is_random"].to_numpy() if "is_random" in scores else False
    if lone := list(runs.index[is_random & (runs == 1)]):
        source = (
            "is judged roughly, from stretches of time" if blocks(len(comparison.times)) else "is not known"
        )
        lines.append(
            f"There is one run of {_listed(lone)}, so the scatter over seeds {source}. Several runs would "
            "measure it."
        )
    if (
        "replicate" in scores
        and scores["replicate"].sel(score="kl_marginal").isnull().all("left_out").any()
        and scores.sizes["left_out"]
    ):
        lines.append(
            "The reference was stored in format 1, which kept no replicates, so a new method's score has no "
            "error bar from it. Compute the reference again to get one."
        )
    is_tie = ~ranking["resolved"] & np.isfinite(ranking["gap"]) & ~ranking["tied_with_best"]
    if ties := [f"{ranking.index[row - 1]} and {ranking.index[row]}" for row in np.flatnonzero(is_tie)]:
        lines.append(f"These neighbours are ties, as chance could explain their gap: {'; '.join(ties)}.")
    return lines


def _parameter_notes(comparison: Results) -> list[str]:
    group, lines = comparison.group("parameters"), ["The states' scores hold the parameters at one value."]
    if rough := unreliable(group):
        lines.append(
            f"The parameters' posterior through {', '.join(rough)} is unreliable: the likelihood is too "
            "rough or too narrow for importance sampling, or the filter diverges."
        )
    if absent := [name for name in comparison.estimates if name not in group["method"]]:
        lines.append(f"There is no likelihood of the model's parameters from {', '.join(absent)}.")
    return lines


def held_out(comparison: Results) -> tuple[str, list[str], list[list[str]]] | None:
    """The hold-out test in a sentence, and as a table of text."""
    if "hold_out" not in comparison.results.children:
        return None
    table = comparison.tables["hold_out"]
    unit = " m/s" if comparison.group("data")["y"].attrs.get("units") == "m" else ""
    winner = {"flow": "the flow model", "zero": "a velocity of zero"}.get(
        table.index[0], "their mean velocity"
    )
    sentence = (
        f"Predicting each tracer's velocity from the others, {winner} does best: "
        f"RMS error {number(table['rmse'].iloc[0])}{unit}. Coverage is that of 95% intervals."
    )
    shown = table.iloc[:, :_SHOWN_COLUMNS]
    return sentence, ["predictor", *shown], [[str(name), *map(number, row)] for name, row in shown.iterrows()]


def skill_tables(comparison: Results) -> list[tuple[str, str, list[str], list[list[str]]]]:
    """The further tables: a title, a caption, a header and rows of text."""
    return [
        (
            _TITLES[name],
            _CAPTIONS[name],
            [*table.index.names, *table],
            [
                [*map(str, key if isinstance(key, tuple) else [key]), *map(number, row)]
                for key, row in table.iterrows()
            ],
        )
        for name, table in comparison.tables.items()
        if name in _CAPTIONS
    ]


def fit(comparison: Results) -> str:
    """Whether the innovations speak against the model, in one line. It is empty if there are none."""
    if "innovations" not in comparison.results.children:
        return ""
    if not (found := misfits(comparison.group("innovations"))):
        return "The innovations show no clear misfit of the model or the filters."
    faults = "; ".join(f"{name} ({', '.join(own)})" for name, own in found.items())
    return f"The model or the filter does NOT fit the data. The innovations are off beyond chance: {faults}."


def brief_table(comparison: Results) -> tuple[list[str], list[list[str]]]:
    """The main columns as text, best method first. Columns that are empty throughout are dropped."""
    table, score = comparison.scores.loc[comparison.ranking.index], comparison.ranking.columns[0]
    extra = (
        ["signal", "dispersion", "hellinger2"]
        if score == "kl"
        else ["energy_distance", "kl_large_scale", "e_mean", "e_variance"]
    )
    error = "rmse_field" if table["rmse_field"].notna().any() else "rmse"
    columns = [
        name
        for name in dict.fromkeys(
            [score, *extra, error, "coverage", *["log_score"] * (score != "kl_marginal")]
        )
        if table[name].notna().any()
    ]
    errors = comparison.ranking["error"]
    rows = [
        [str(name), *(with_error(row[column], errors[name] if column == score else 0) for column in columns)]
        for name, row in table.iterrows()
    ]
    return ["method", *columns], rows


def plain_text(comparison: Results) -> str:
    lines = [headline(comparison), *_aligned(*brief_table(comparison)), *notes(comparison)]
    for title, _, header, rows in skill_tables(comparison):
        lines += [f"{title}:", *_aligned(header, rows)]
    if judgement := fit(comparison):
        lines += [_INNOVATION_COLUMNS, judgement]
    return "\n".join([*lines, str(comparison.certificate)])


def _aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in (header, *rows)
    ]
