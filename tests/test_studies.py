import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_cli import bayesda

from bayesda.experiments.study import Study


def test_verdicts_follow_their_bands(tmp_path):
    study = Study("paper", tmp_path, quick=True)
    study.number("near", 1.0, 1.9, 2)
    study.number("far", 1.0, 0.4, 2)
    study.number("lost", 1.0, float("nan"), 2)
    study.claim("<b>unpublished", "–", "3", None)
    study.figure("empty", Figure())
    study.write("A paper")
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert list(claims.columns[:4]) == ["claim", "published", "measured", "verdict"]
    assert list(claims["verdict"]) == ["reproduced", "differs", "differs", "new"]
    assert "<b>" not in (tmp_path / "report.html").read_text() and (tmp_path / "empty.pdf").exists()


def test_a_finished_part_is_not_redone_or_mixed_with_another_size(tmp_path):
    table = pd.DataFrame({"a": [1.5, 2.0]}, ["x", "y"])
    Study("paper", tmp_path, quick=True).part("one", lambda: table)
    pd.testing.assert_frame_equal(Study("paper", tmp_path, quick=True).part("one", pytest.fail), table)
    with pytest.raises(ValueError, match="quick was True and is now False"):
        Study("paper", tmp_path, quick=False)


def test_an_unknown_source_lists_the_known_ones(tmp_path):
    result = bayesda("reproduce", "nobody", "--out", tmp_path)
    assert result.exit_code == 2 and "branicki, chen-majda, dapper" in result.output
