"""The report as one HTML file, and the short form that notebooks show."""

import json
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
import pandas as pd

from ..runtime.execution import progress
from ..scoring.scatter import COLUMNS
from . import verdict
from .figures.catalogue import FIGURES, available, draw
from .figures.sampler import arviz_summary
from .figures.style import SETTINGS, as_data_url, colours
from .results import Results

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("bayesda.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
)
_OF_REFERENCE = ("maps", "learning", "posterior", "predictive", "particles", "trace", "rank", "ess", "energy")
_GLOSSARY = {
    "kl": "KL(posterior ‖ estimate) from the means and covariances, in nats",
    "signal": "the part of the KL due to a wrong mean",
    "dispersion": "the part of the KL due to a wrong covariance",
    "hellinger2": "squared Hellinger distance, from 0 to 1",
    "kl_marginal": "KL of each variable alone, averaged over the variables",
    "kl_density": "marginal KL from sampled densities, so it sees non-Gaussian shape",
    "hellinger2_density": "squared Hellinger distance from the same sampled densities",
    "e_mean": "relative error of the mean, against the posterior's",
    "e_variance": "relative error of the variances, against the posterior's",
    "kl_large_scale": "joint KL of the variables of largest scale",
    "energy_distance": "distance between samples; it sees shape, and is finite for any ensemble",
    "e_truth": "relative error of the mean from the truth",
    "e_obs": "relative error of the mean from the observations",
    "e_map": "relative error of the mean from the posterior mode",
    "kl_time_averaged": "KL between Gaussian fits to the truth's and the mean's values over all times",
    "rmse": "RMS error against the truth",
    "rmse_field": "RMS error of the physical field against the truth",
    "spread": "the method's own RMS standard deviation",
    "coverage": "how often the method's 95% interval holds the truth",
    "crps": "continuous ranked probability score",
    "log_score": "one-step predictive log density of the observations; higher is better",
    "seconds": "run time; it includes compiling only for smoothers and 4DVAR",
}


def page(comparison: Results) -> str:
    return TEMPLATES.get_template("page.jinja").render(
        **_verdict(comparison) | _contents(comparison, available(comparison)),
        has_reference="reference" in comparison.results.children,
        scores=_score_rows(comparison),
        skill=verdict.skill_tables(comparison),
        fit=verdict.fit(comparison),
        pairs=_pair_rows(comparison),
    )


def reference_page(reference: Results) -> str:
    names = [name for name in _OF_REFERENCE if FIGURES[name].applies(reference)]
    return TEMPLATES.get_template("reference.jinja").render(
        **_contents(reference, names), notes=verdict.reference_notes(reference)
    )


def reference_summary(reference: Results) -> str:
    return TEMPLATES.get_template("summary.jinja").render(
        title=reference.results.attrs["title"],
        headline="A reference.",
        certificate=reference.certificate,
        notes=verdict.reference_notes(reference),
        image=None,
    )


def _contents(results: Results, names: list[str]) -> dict[str, Any]:
    """What the pages of a comparison and of a reference share."""
    attrs, figures = results.results.attrs, []
    with progress("Report", len(names)) as advance:
        for name in names:
            figures.append({**FIGURES[name]._asdict(), "image": _image(results, name)})
            advance(1)
    return {
        "title": attrs["title"],
        "certificate": results.certificate,
        "description": attrs.get("description", ""),
        "figures": figures,
        "arviz": summary_rows(arviz_summary(results)) if "trace" in names else None,
        "settings": json.dumps(json.loads(attrs["settings"]), indent=2, ensure_ascii=False),
        "versions": json.loads(attrs["versions"]),
    }


def summary(comparison: Results) -> str:
    return TEMPLATES.get_template("summary.jinja").render(
        **_verdict(comparison), image=_image(comparison, "ranking")
    )


def _verdict(comparison: Results) -> dict[str, Any]:
    return {
        "title": comparison.results.attrs["title"],
        "headline": verdict.headline(comparison),
        "notes": verdict.notes(comparison),
        "brief": verdict.brief_table(comparison),
        "held_out": verdict.held_out(comparison),
        "certificate": comparison.certificate,
        "colours": colours(comparison),
    }


def _image(comparison: Results, name: str) -> str:
    with mpl.rc_context(SETTINGS):
        return as_data_url(draw(comparison, name))


def _score_rows(comparison: Results) -> tuple[list[str], list[dict]]:
    table = comparison.scores.loc[comparison.ranking.index]
    rows = []
    for score in (score for score in (*COLUMNS, "seconds") if table[score].notna().any()):
        errors, floors = (table.get(f"{score}_{part}", table[score] * np.nan) for part in ("error", "floor"))
        cells = [*map(verdict.value_and_error, table[score], errors), (verdict.number(floors.iloc[0], 2), "")]
        rows.append({"score": score, "meaning": _GLOSSARY[score], "cells": cells})
    return list(table.index), rows


def _pair_rows(comparison: Results) -> list[list[str]]:
    ranking = comparison.ranking
    return [
        [
            f"{worse} − {better}",
            verdict.with_error(row["gap"], row["gap_error"]) if row["gap"] > 1e-12 else "0",
            "yes" if row["resolved"] else "no, a tie",
        ]
        for better, (worse, row) in zip(ranking.index, ranking[1:].iterrows(), strict=False)
        if np.isfinite(row["gap"]) and (row["gap_error"] != 0 or not row["resolved"])
    ]


def summary_rows(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    rows = [
        [
            str(name),
            *(
                f"{value:.3f}" if column == "r_hat" else verdict.number(value)
                for column, value in row.items()
            ),
        ]
        for name, row in table.iterrows()
    ]
    return ["", *table.columns], rows
