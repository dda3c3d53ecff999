"""The score table as LaTeX."""

import shutil
import subprocess

import numpy as np
import pytest
from stored import diverge, edited, stored, with_methods

from bayesda.report.latex import number
from bayesda.runtime.errors import InputError

AWKWARD = r"[a_b] & 5% #1 $x$ {y} ~^\input <α|Ω> --é"


@pytest.fixture(scope="module")
def comparison():
    sources = {"wrong": "wrong", "kalman": "kalman", "twin": "kalman", "lost": "wrong", AWKWARD: "wrong"}

    def edit(groups):
        diverge(groups, "lost", 2)
        groups["/scores"]["value"].loc[{"method": AWKWARD, "score": "signal"}] = np.inf

    return edited(with_methods(stored("comparison"), sources), edit)


def rows(text):
    body = text.partition("\\midrule\n")[2].partition("\\bottomrule")[0]
    return [line.removesuffix(r" \\").split(" & ") for line in body.splitlines()]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.150312, 0.00062, r"$0.1503 \pm 0.0006$"),
        (0.150312, 0.0014, r"$0.1503 \pm 0.0014$"),
        (0.150312, 0.000999, r"$0.1503 \pm 0.0010$"),
        (57982.4, 2.2, r"$57982 \pm 2$"),
        (-57982.4, 320, r"$-58000 \pm 300$"),
        (-0.0001, 0.02, r"$0.00 \pm 0.02$"),
        (1.234e7, 4e5, r"$(1.23 \pm 0.04) \times 10^{7}$"),
        (1.234e-16, np.nan, r"$1.23 \times 10^{-16}$"),
        (0.99996, 0.0, "$1.00$"),
        (0.25, 1e-17, "$0.250$"),
        (0.0, 0.0, "$0$"),
        (np.inf, np.nan, r"$\infty$"),
        (-np.inf, 1.0, r"$-\infty$"),
        (np.nan, np.nan, "--"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert number(value, error) == text


def test_the_best_and_its_ties_come_first_in_bold(comparison):
    best = r"\textbf{\boldmath $0.0010 \pm 0.0005$}"
    table = rows(comparison.to_latex(scores=["kl", "signal"]))
    assert [row[:2] for row in table[:3]] == [
        [r"\textbf{kalman}", best],
        [r"\textbf{twin}", best],
        ["wrong", r"$0.108 \pm 0.009$"],
    ]
    assert table[3][2] == r"$\infty$" and table[4] == ["lost", r"\multicolumn{2}{c}{diverged at time 2}"]


def test_methods_pick_the_rows_and_the_best_among_them(comparison):
    text = comparison.to_latex(scores="kl", methods=["lost", "wrong"], labels={"wrong": r"EnKF, $N_e=40$"})
    assert [row[0] for row in rows(text)] == ["lost", r"\textbf{\boldmath EnKF, $N_e=40$}"]
    assert r"\begin{tabular}{lr}" in text and r"Method & KL \\" in text


def test_a_name_is_escaped(comparison):
    assert rows(comparison.to_latex())[3][0] == (
        r"{[}a\_b{]} \& 5\% \#1 \$x\$ \{y\} \textasciitilde{}\textasciicircum{}\textbackslash{}input "
        r"\textless{}$\alpha$\textbar{}$\Omega$\textgreater{} -{}-é"
    )


def test_with_no_reference_the_skill_ranks():
    comparison = stored("layers")
    text = comparison.to_latex()
    assert "KL" not in text and rows(text)[0][0] == rf"\textbf{{{comparison.ranking.index[0]}}}"


def test_bad_options_and_an_existing_file_are_refused(comparison, tmp_path):
    with pytest.raises(InputError, match="Unknown score 'rms'. Did you mean 'rmse'"):
        comparison.to_latex(scores=["rms"])
    with pytest.raises(InputError, match="Unknown method 'ukf'"):
        comparison.to_latex(methods=["ukf"])
    path = tmp_path / "scores.tex"
    assert comparison.to_latex(path) == path.read_text(encoding="utf-8")
    with pytest.raises(FileExistsError):
        comparison.to_latex(path, scores=["crps"])
    comparison.to_latex(path, scores=["crps"], overwrite=True)
    assert "CRPS" in path.read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with the package booktabs")
def test_latex_compiles_it(comparison, tmp_path):
    every = [name for name in comparison.scores if not name.endswith(("_error", "_floor", "diverged", "_at"))]
    comparison.to_latex(tmp_path / "scores.tex", scores=every, labels={"twin": "$Q$", "wrong": "[1]"})
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{scores}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
