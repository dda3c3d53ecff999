import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_cli import bayesda

from bayesda.experiments.study import Study
from bayesda.experiments.verdicts import judge_number, judge_statement, sampling_band

ROOT = Path(__file__).parents[1]
VERDICTS = ["reproduced", "same order", "own check", "differs", "new"]
TIGHT = np.array([0.98, 0.99, 1.0, 1.01, 1.02])


def test_the_band_holds_another_run_95_times_in_100():
    draws = np.random.default_rng(0).lognormal(1.0, 0.3, (4000, 6))
    bands = np.array([sampling_band(runs) for runs in draws[:, :5]])
    covered = np.mean((bands[:, 0] < draws[:, 5]) & (draws[:, 5] < bands[:, 1]))
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 4000))


@pytest.mark.parametrize(
    ("published", "runs", "factor", "verdict"),
    [
        # From a table of Student's t, the band of TIGHT is 1 ± 2.776 × 0.0158 × √1.2, or 0.953 to 1.049.
        ("1.045", TIGHT, 2, "reproduced"),
        ("1.055", TIGHT, 2, "same order"),
        ("1.055", TIGHT, 1.05, "differs"),
        ("1.1", 1.01 * TIGHT, 2, "reproduced"),
        ("1.10", 1.01 * TIGHT, 2, "same order"),
        ("1.1e-05", 1.01e-5 * TIGHT, 2, "reproduced"),
        ("1.00", TIGHT[:4], 2, "same order"),
        ("1.00", 1.0, 2, "same order"),
        ("1.00", 0.4, 2, "differs"),
        ("1.00", np.nan, 2, "differs"),
        ("1.00", [0.5, 0.8, 1.0, 1.3, 2.0], 2, "same order"),
        ("3.00", [0.5, 0.8, 1.0, 1.3, 2.0], 2, "same order"),
        ("1", TIGHT, 2, "same order"),
        ("1.00", [*TIGHT, np.nan], 2, "same order"),
        ("0.18", [0.18, 0.2, 1.7, 3.5, 3.8], 1.1, "differs"),
    ],
)
def test_only_a_narrow_measured_scatter_reproduces_a_number(published, runs, factor, verdict):
    assert judge_number(published, runs, factor).verdict == verdict


@pytest.mark.parametrize(("runs", "needed"), [(5, 5), (8, 7), (20, 15), (24, 17)])
def test_a_statement_needs_the_sign_test_s_critical_count(runs, needed):
    verdicts = [judge_statement(np.arange(runs) < count).verdict for count in (needed, needed - 1, runs // 2)]
    assert verdicts == ["reproduced", "same order", "differs"]


def test_a_statement_is_as_weak_as_its_runs_and_its_weakest_part():
    assert judge_statement(True).verdict == judge_statement([True] * 4).verdict == "same order"
    assert judge_statement([[True, False]] * 20).verdict == "differs"
    assert judge_statement([[True, True]] * 5).verdict == "reproduced"


def test_what_cannot_be_judged_is_refused():
    with pytest.raises(ValueError, match="at most 5"):
        judge_number("1.0", TIGHT, 10)
    with pytest.raises(ValueError, match="one value for each run"):
        judge_number("1.0", [], 2)
    with pytest.raises(ValueError, match="must be booleans"):
        judge_statement([np.nan] * 5)


def test_only_the_source_s_own_claims_are_reproduced(tmp_path):
    study, always = Study("paper", tmp_path, quick=True), [True] * 5
    study.number("number", "1.00", TIGHT, 2)
    study.number("retuned", "1.00", TIGHT, 2, ours="inflation")
    study.number("retuned and far", "9.00", TIGHT, 2, ours="inflation")
    study.numbers("one of two is rough", [("1.00", TIGHT), ("1.50", TIGHT)], 2)
    study.number("one run", 1.0, 1.9, 2)
    study.claim("statement", "yes", "3", always)
    study.claim("our set-up", "yes", "3", always, ours="network")
    study.claim("unpublished", "–", "3", always)
    study.claim("blank", "", "3", always)
    study.claim("unpublished and false", "–", "3", False)
    study.claim("<b>measured", "–", "3", None)
    study.figure("empty", Figure())
    study.write("A paper")
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert list(claims.columns) == ["claim", "published", "measured", "verdict", "band"]
    assert claims.groupby("verdict")["claim"].agg(list).to_dict() == {
        "reproduced": ["number", "statement"],
        "same order": ["one of two is rough", "one run"],
        "own check": ["retuned", "our set-up", "unpublished", "blank"],
        "differs": ["retuned and far", "unpublished and false"],
        "new": ["<b>measured"],
    }
    assert claims["measured"][0] == "1 (0.98 to 1.02)"
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2 reproduced, 2 same order, 4 own check, 2 differs, 1 new." in report
    assert "<b>" not in report and (tmp_path / "empty.pdf").exists()


@pytest.fixture(scope="module")
def page():
    text = (ROOT / "docs" / "claims.md").read_text(encoding="utf-8")
    rows = [line[2:-2].replace("**", "").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    claims = [row for row in rows if len(row) == 5 and row[0] not in ("claim", "---")]
    return text, pd.DataFrame(claims, columns=["claim", "published", "measured", "verdict", "band"])


def test_the_readme_and_the_page_count_each_verdict(page):
    text, claims = page
    counts, readme = Counter(claims["verdict"]), (ROOT / "README.md").read_text(encoding="utf-8")
    assert set(counts) == set(VERDICTS)
    for verdict in VERDICTS:
        assert re.findall(rf"(\d+)\s+`{verdict}`", readme) == [str(counts[verdict])]
        assert f"| `{verdict}` | {counts[verdict]} |" in text


def test_every_reproduced_row_on_the_page_shows_its_evidence(page):
    claims = page[1]
    for row in claims[claims["verdict"] == "reproduced"].itertuples():
        assert row.published != "–" and "our own" not in row.band, row.claim
        assert re.search(r"^inside |holds in \d+ of \d+ runs$", row.band), row.claim
        assert not re.search("factor|outside|too wide", row.band), row.claim


def test_the_page_has_a_range_for_each_error_of_law_and_stuart_s_table_2(page):
    rows = page[1][page[1]["claim"].str.match(r"\w+, chaotic, h = [\d.]+, T = 0.2:")]
    assert len(rows) == 15 and (rows["measured"].str.count(r"\(\S+ to \S+\)") == 2).all()


def test_a_finished_part_is_not_redone_or_mixed_with_another_size(tmp_path):
    table = pd.DataFrame({"a": [1.5, 2.0]}, ["x", "y"])
    Study("paper", tmp_path, quick=True).part("one", lambda: table)
    pd.testing.assert_frame_equal(Study("paper", tmp_path, quick=True).part("one", pytest.fail), table)
    with pytest.raises(ValueError, match="quick was True and is now False"):
        Study("paper", tmp_path, quick=False)


def test_an_unknown_source_lists_the_known_ones(tmp_path):
    result = bayesda("reproduce", "nobody", "--out", tmp_path)
    assert result.exit_code == 2 and "branicki, chen-majda, dapper" in result.output
