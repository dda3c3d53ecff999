"""A comparison's outcome in words and numbers, for the terminal and the page alike."""

import numpy as np

from ..diagnostics.parameters import unreliable
from .figures.style import moment
from .results import Results

_SHOWN_COLUMNS = 10
_CAPTIONS = {
    "fields": "Each field against the truth. relative is the error over the truth's own anomaly, so the "
    "climate scores 1. A mode that a method lacks counts with the climate's mean, except in error/spread.",
    "quantities": "Each quantity against the truth: its expectation under the filter, and its value at the "
    "filter's mean. share is the ratio of the time means, and coverage is that of 95% intervals.",
    "parameters": "The unknown parameters given all the data: exactly, and through each filter's likelihood. "
    "shift is the move of the mean in exact deviations, with its Monte Carlo error. kl is the joint "
    "KL(exact ‖ filter) of Gaussian fits in unconstrained coordinates.",
    "innovations": "Each observation's rank in its one-step prediction, as a normal score. A sound model and "
    "filter give a mean of 0, an sd of 1 and no autocorrelation, each to within about twice the error, and "
    "95% intervals with a coverage of 0.95.",
}
_TITLES = {
    "fields": "Skill in each field",
    "quantities": "Skill in each quantity",
    "parameters": "The unknown parameters",
    "innovations": "Checks of the model against the observations",
}
MEANINGS = {
    "kl": "KL(posterior ‖ filter), nats",
    "kl_marginal": "marginal KL(posterior ‖ filter), nats",
    "rmse": "RMS error against the truth",
    "rmse_field": "RMS error of the field",
    "log_score": "log score, nats",
}


def number(value: float, digits: int = 3) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    if 1e-4 <= abs(value) < 1e6:
        return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"
    return f"{value:.{digits - 1}e}"


def value_and_error(value: float, error: float) -> tuple[str, str]:
    """The value to the error's first digit, within three to five digits; and the error, or ""."""
    if not error > 0 or value == 0:
        return number(value), ""
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 1
    return number(value, int(np.clip(digits, 3, 5))), f"± {number(error, 1 if digits >= 3 else 2)}"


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
    if len(tied) > 1:
        return f"{', '.join(tied[:-1])} and {tied[-1]} are {goal}, and cannot be told apart: {value}."
    return f"{tied[0]} is {goal}: {value}." if len(ranking) > 1 else f"{tied[0]} scores {value}."


def notes(comparison: Results) -> list[str]:
    variables, times, table = comparison.variables, comparison.times.to_numpy(), comparison.scores
    names = ", ".join(variables) if len(variables) <= 8 else f"{len(variables)} variables"
    span = (
        f"time {moment(times[0])}"
        if len(times) == 1
        else f"{len(times)} times, {moment(times[0])} to {moment(times[-1])}"
    )
    lines = [f"Scored on {names}, at {span}."]
    if "smoothing" in comparison.results.attrs:
        lines.append("The methods are smoothers, and they and the posterior use all the data at every time.")
    if "parameters" in comparison.results.children:
        lines += _parameter_notes(comparison)
    if lost := int((~comparison.group("scores")["resolved"]).sum()):
        lines.append(
            f"The posterior spread of {lost} of them is rounding error, so the marginal "
            "scores and the coverage leave them out."
        )
    score = comparison.ranking.columns[0]
    if score == "kl_marginal":
        floor, joint = table["kl_floor"].iloc[0], comparison.group("scores").attrs["joint_variables"]
        reason = f"cannot be resolved (its noise floor is {number(floor)} nats)"
        reason = f"is out of reach in {len(variables)} dimensions" if joint < len(variables) else reason
        reason = "is infinite for every method" if np.isinf(table["kl"]).all() else reason
        lines.append(f"The joint KL {reason}, so the ranking uses the mean over single variables.")
        if 0 < joint < len(variables):
            lines.append(f"kl_large_scale is the joint KL of the {joint} variables of largest scale.")
    lines += [
        f"{name}: {own.attrs['warning']}"
        for name, own in comparison.estimates.items()
        if "warning" in own.attrs
    ]
    lines += [
        f"{name} is an oracle: it sees more of the simulation than the posterior does."
        for name, own in comparison.estimates.items()
        if "oracle" in own.attrs
    ]
    if "reference" in comparison.results.children and (
        starved := int(comparison.group("reference")["starved"].sum())
    ):
        lines.append(
            f"The reference failed at {starved} time(s). They are flagged, and have no distance from it."
        )
    if not np.isin(variables, comparison.group("data").get("truth", {"state": []})["state"]).any():
        lines.append("The data have no truth for these variables, so rmse, coverage and crps are empty.")
    for name, own in comparison.estimates.items():
        if "diverged_at" not in own.attrs and np.isinf(table["kl"][name]) and score == "kl":
            marginal = number(table["kl_marginal"][name])
            lines.append(
                f"{name} has a singular covariance, so an infinite KL; its marginal KL is {marginal}."
            )
        if "diverged_at" in own.attrs:
            hint = own.attrs.get("hint", "")
            lines.append(f"{name} diverged at time {moment(own.attrs['diverged_at'])}. {hint}".strip())
    return lines + [text for text in [comparison.results.attrs.get("notes")] if text]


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


def brief_table(comparison: Results) -> tuple[list[str], list[list[str]]]:
    """The main columns as text, best method first. Columns that are empty throughout are dropped."""
    table, score = comparison.scores.loc[comparison.ranking.index], comparison.ranking.columns[0]
    extra = (
        ["signal", "dispersion", "hellinger2"]
        if score == "kl"
        else ["kl_large_scale", "e_mean", "e_variance"]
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
    return "\n".join([*lines, str(comparison.certificate)])


def _aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in (header, *rows)
    ]
