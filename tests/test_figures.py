"""Figures for a paper: picking and labelling methods, drawing into the user's Axes, colours and bands."""

import io
import itertools

import arviz as az
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from stored import diverge, edited, from_outside, long_record, stored, with_methods

import bayesda as bda
from bayesda.io.results import groups_of, tree
from bayesda.model.state.layout import Layout
from bayesda.model.state.structure import Part
from bayesda.report.figures.catalogue import FIGURES, available
from bayesda.report.figures.style import COLOURS, colours
from bayesda.runtime.errors import InputError

# A stored comparison that has each figure, and the options that make the figure one panel.
CASES = {
    "ranking": ("comparison", {}),
    "bands": ("comparison", {"methods": ["wrong"], "variables": ["u_im"]}),
    "kl": ("comparison", {"score": "kl"}),
    "densities": ("comparison", {"variables": ["u_re"], "time": 2}),
    "rank_histograms": ("comparison", {"methods": ["wrong"]}),
    "particles": ("comparison", {}),
    "trace": ("comparison", {"variables": ["log density"]}),
    "rank": ("comparison", {"variables": ["u_re"]}),
    "ess": ("comparison", {"variables": ["u_re"]}),
    "energy": ("comparison", {}),
    "velocity": ("flow", None),
    "hold_out": ("flow", None),
    "streamlines": ("flow", None),
    "clustering": ("flow", None),
    "power_spectra": ("flow", {"variables": stored("flow").variables[:1]}),
    "maps": ("mapped", None),
    "learning": ("learnt", {"methods": ["wrong"]}),
    "layers": ("layers", None),
    "error_spectrum": ("layers", {"field": "psi_b"}),
    "quantity": ("layers", {"methods": ["etkf"]}),
    "climate": ("layers", None),
    "fields": ("spectral", None),
    "variance_spectrum": ("spectral", None),
    "energy_spectrum": ("spectral", None),
    "histograms": ("spectral", {"variables": stored("spectral").variables[:1], "time": 0}),
    "leads": ("observed", {"score": "log_score"}),
    "parameters": ("observed", {}),
    "predictive": ("observed", None),
    "innovations": ("observed", None),
}
NO_METHOD = {"particles", "trace", "rank", "ess", "energy", "velocity", "hold_out", "clustering", "climate"}
NO_METHOD |= {"predictive"}


@pytest.fixture(scope="module")
def comparisons():
    found = {name: stored(name) for name in {source for source, _ in CASES.values()} - {"mapped", "learnt"}}
    # Two variables, as a field on two scattered points.
    mapped = Layout((Part("u", (2,)),), ["u_re", "u_im"]).placed(bda.Coordinates([[0, 0], [1, 2]]))
    learnt, results = (
        Layout.of_names(["u_re"]).with_parameters((Part("u_im", ()),)),
        found["comparison"].results,
    )
    for name, layout in {"mapped": mapped, "learnt": learnt}.items():
        groups = {path: layout.label(own) for path, own in groups_of(results).items()}
        found[name] = bda.Comparison(tree(groups, results.attrs))
    return found


def texts(artist):
    return [text.get_text() for text in artist.findobj(Text) if text.get_text()]


def legend_texts(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def colours_in(figure):
    lines = {mpl.colors.to_hex(line.get_color()) for ax in figure.axes for line in ax.lines}
    return lines | {mpl.colors.to_hex(bars.get_facecolor()) for ax in figure.axes for bars in ax.patches}


def test_every_figure_has_a_case():
    # Only the page of a reference has the last.
    assert {*CASES, "posterior"} == FIGURES.keys()


@pytest.mark.parametrize("name", CASES)
def test_every_figure_picks_and_labels_methods_or_says_that_it_shows_none(name, comparisons, caplog):
    comparison = comparisons[CASES[name][0]]
    left_out, kept = comparison.estimates
    figure = comparison.figure(name, methods=[kept], labels={kept: "Kept, $N=40$", left_out: "Gone"})
    shown = " ".join(texts(figure))
    assert "Gone" not in shown and left_out not in shown and kept not in shown
    assert (f"The figure {name!r} has nothing to show of {kept}." in caplog.text) == (name in NO_METHOD)
    assert ("Kept, $N=40$" in shown) == (name not in NO_METHOD)
    if name not in NO_METHOD | {"streamlines", "layers", "fields", "maps"}:
        assert colours_in(figure) & set(COLOURS) == {colours(comparison)[kept]}


def test_methods_give_the_order_and_each_keeps_its_own_values(comparisons):
    comparison = comparisons["comparison"]
    ranking = comparison.figure("ranking", methods=["wrong", "kalman"]).axes[0]
    assert [label.get_text() for label in ranking.get_yticklabels()] == ["wrong", "kalman"]
    figure = comparison.figure("kl", methods=["wrong", "kalman"], score="kl")
    assert legend_texts(figure) == ["wrong", "kalman"]
    for line, name in zip(figure.axes[0].lines, ["wrong", "kalman"], strict=True):
        assert_allclose(line.get_ydata().mean(), comparison.scores["kl"][name])
        assert line.get_color() == colours(comparison)[name]


def test_a_name_stays_text_and_no_entry_of_a_legend_hides_another(comparisons):
    comparison = with_methods(
        comparisons["comparison"], {r"$\oops$": "kalman", "truth": "wrong", "_x": "wrong"}
    )
    figure = comparison.figure("densities", variables="u_re", labels={"_x": "posterior"})
    assert legend_texts(figure) == ["posterior", "truth", r"\$\oops\$", "truth", "posterior"]
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ranking", {"methods": ["kalmann"]}, "Unknown method 'kalmann'.*Choose from: kalman, wrong"),
        ("trace", {"methods": ["ukf"]}, "Choose from: kalman, wrong"),
        ("ranking", {"methods": []}, "methods is empty"),
        ("ranking", {"methods": 2}, "methods must be a list"),
        ("ranking", {"methods": ["wrong", "wrong"]}, "more than once"),
        ("ranking", {"labels": {"ukf": "UKF"}}, "Unknown method in labels 'ukf'"),
        ("ranking", {"labels": ["A", "B"]}, "labels must be a dict"),
        ("ranking", {"labels": {"wrong": 3}}, "must be text"),
        ("ranking", {"labels": {"wrong": r"$\oops$"}}, "cannot read the mathematics in the label of 'wrong'"),
        ("ranking", {"ax": Figure()}, "ax must be one matplotlib Axes"),
        ("ranking", {"method": ["wrong"]}, "Did you mean 'methods'"),
        ("kl", {"score": "rmse"}, "Choose from: kl, signal, dispersion, kl_marginal"),
        ("densities", {"time": 99}, "time must be from"),
        ("bands", {"times": slice(50, 60)}, "no time in"),
        ("bands", {"times": (0, 2)}, r"Give a slice\(first, last\)"),
    ],
)
def test_bad_options_are_named(name, options, message, comparisons):
    with pytest.raises(InputError, match=message):
        comparisons["comparison"].figure(name, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_one_panel_goes_into_the_users_axes_and_several_are_refused(name, comparisons):
    comparison, options = comparisons[CASES[name][0]], CASES[name][1]
    figure = Figure()
    part = figure.subfigures(1, 2)[1]
    other, ax = part.subplots(2)
    place, settings = ax.get_position().bounds, dict(mpl.rcParams)
    if options != {}:
        remedy = "No option makes it one panel" if options is None else "Give .* to make it one panel"
        with pytest.raises(InputError, match=rf"has \d+ panels.*{remedy}"):
            comparison.figure(name, ax=ax)
        assert not ax.has_data()
    if options is not None:
        assert comparison.figure(name, ax=ax, **options) is figure
        assert ax.has_data() and ax.get_xlabel() and ax.get_position().bounds == place
        assert (ax.get_legend() is None) == (name in ("ranking", "rank_histograms", "trace", "rank", "ess"))
    assert figure.axes == [other, ax] and not other.has_data() and dict(mpl.rcParams) == settings
    assert not (figure.legends or figure.texts or part.legends or part.texts or figure.get_layout_engine())


def test_pyplots_axes_keep_the_users_fonts_and_lines(comparisons):
    with mpl.rc_context({"font.size": 14}):
        figure, ax = plt.subplots()
        ax.axhline(0.1, label="tolerance")
        assert comparisons["comparison"].figure("kl", score="kl", labels={"wrong": "$Q/2$"}, ax=ax) is figure
    assert plt.get_fignums() == [figure.number] and ax.xaxis.label.get_fontsize() == 14
    assert texts(ax.get_legend()) == ["tolerance", "kalman", "$Q/2$"] == texts(ax.legend(loc="lower left"))
    plt.close(figure)


def test_a_pdf_has_no_type_3_font_unless_it_is_one_of_many_pages(comparisons):
    figure, alone, book = comparisons["comparison"].figure("ranking"), io.BytesIO(), io.BytesIO()
    figure.savefig(alone, format="pdf")
    assert b"/FontFile2" in alone.getvalue() and b"/Type3" not in alone.getvalue()
    with PdfPages(book) as pages:
        pages.savefig(figure)
    assert b"/FontFile2" not in book.getvalue() and mpl.rcParams["pdf.fonttype"] == 3


def test_colours_are_apart_with_each_kind_of_colour_vision():
    # Machado et al. (2009) at full severity, on linear RGB. The distances are in Ottosson's Oklab.
    visions = [
        np.eye(3),
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
        [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
    ]
    cones = [[0.412221, 0.536333, 0.051446], [0.211903, 0.680700, 0.107397], [0.088302, 0.281719, 0.629979]]
    oklab = [
        [0.210454, 0.793618, -0.004072],
        [1.977998, -2.428592, 0.450594],
        [0.025904, 0.782772, -0.808676],
    ]
    rgb = mpl.colors.to_rgba_array(COLOURS)[:, :3].T
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    for vision, least in zip(visions, (0.13, 0.08, 0.08, 0.08), strict=True):
        points = (oklab @ np.cbrt(cones @ (vision @ linear).clip(0, 1))).T
        assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2)) > least


def test_beyond_ten_methods_the_dashes_differ(comparisons):
    many = with_methods(comparisons["comparison"], {f"m{index}": "wrong" for index in range(12)})
    lines = many.figure("kl", score="kl").legends[0].get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 12


def disturbed(centre=None, diverged=None, peak=None):
    def edit(groups):
        estimate = groups["/estimates/diagonal"]
        for part in ("signal", "dispersion", "kl_marginal"):
            groups["/scores"][part][:] = 0
        if peak is not None:
            for part in ("signal", "kl_marginal"):
                groups["/scores"][part].loc[{"method": "diagonal", "time": [peak, 0]}] = [5, np.inf]
        if centre is not None:
            estimate["mean"] += 5 * np.sqrt(estimate["variance"]) * (abs(estimate["time"] - centre) < 4)
        if diverged is not None:
            diverge(groups, "full", diverged)

    return edited(long_record(), edit)


def band_rows(comparison, **options):
    """The panels of the filters, below that of the observations."""
    figure = comparison.figure("bands", variables=comparison.variables[:1], **options)
    return figure, figure.axes[1:]


def test_bands_show_the_stretch_where_the_filters_differ_or_else_the_last():
    times = band_rows(disturbed(centre=100))[1][0].lines[0].get_xdata()
    assert len(times) == 60 and abs(times.mean() - 100) < 3
    assert band_rows(disturbed())[1][0].lines[0].get_xdata()[[0, -1]].tolist() == [220, 279]


@pytest.mark.parametrize(("peak", "ends"), [(5, [0, 59]), (150, [120, 179]), (275, [220, 279])])
def test_bands_show_the_stretch_around_the_largest_finite_kl(peak, ends):
    assert band_rows(disturbed(centre=80, peak=peak))[1][0].lines[0].get_xdata()[[0, -1]].tolist() == ends


def test_a_band_too_thin_to_see_is_drawn_about_the_posteriors_mean():
    _, data, reference = bda.benchmark("lorenz63-noisy")
    exact = reference.moments
    shifted = bda.estimate(exact["time"], mean=exact["mean"] + 0.25, variance=exact["variance"])
    comparison = bda.score(reference, {"mine": shifted})
    ax = comparison.figure("bands").axes[0]
    times, centre = ax.lines[0].get_xdata(), exact["mean"][:, 0]
    assert ax.get_ylabel().endswith("x − posterior")
    assert_allclose(ax.lines[0].get_ydata(), 0.25)
    for line, name in zip(ax.lines[-2:], ("truth", "y"), strict=True):
        assert_allclose(line.get_ydata(), (data[name][:, 0] - centre).sel(time=times))
    assert_allclose(
        comparison.figure("bands", times=slice(0, 99)).axes[0].lines[0].get_ydata(), centre + 0.25
    )


def test_a_diverged_filter_is_shown_up_to_its_end_and_never_in_an_empty_panel():
    comparison = disturbed(centre=200, diverged=80)
    _, (lost, other) = band_rows(comparison)
    assert np.isfinite(lost.lines[0].get_ydata()).sum() > 50 and "diverged at time 80" in texts(lost)
    assert lost.get_xlim()[0] < 80 < lost.get_xlim()[1] < other.get_xlim()[0] < 200 < other.get_xlim()[1]
    figure, rows = band_rows(comparison, times=slice(150, 170))
    assert len(rows) == 1 and "full diverged at time 80" in legend_texts(figure)
    figure, rows = band_rows(disturbed(diverged=0))
    assert len(rows) == 1 and "full diverged at time 0" in legend_texts(figure)


def test_an_estimate_at_isolated_times_is_drawn_as_points():
    comparison = edited(long_record(), lambda groups: from_outside(groups, "full", every=10))
    ax = band_rows(comparison)[1][0]
    assert ax.lines[0].get_marker() == "o" and sum(ax.lines[0].get_markevery()) == 6
    assert len(ax.collections[-1].get_segments()) == 6 and not any("diverged" in text for text in texts(ax))


@pytest.mark.slow
@pytest.mark.parametrize("mean_alone", [False, True])
@pytest.mark.parametrize("source", ["comparison", "flow", "layers", "spectral", "observed"])
def test_every_figure_copes_with_an_outside_estimate(source, mean_alone, comparisons):
    name = list(comparisons[source].estimates)[-1]
    comparison = edited(
        comparisons[source], lambda groups: from_outside(groups, name, every=3, mean_alone=mean_alone)
    )
    lacking = {"quantity", "leads", "parameters", "innovations"}
    lacking |= {"kl", "rank_histograms", "variance_spectrum"} if mean_alone else set()
    for own in set(available(comparison)) - NO_METHOD:
        figure = comparison.figure(own, labels={name: "Outside"})
        assert any("Outside" in text for text in texts(figure)) == (own not in lacking), own
    if mean_alone and "rank_histograms" in available(comparison):
        with pytest.raises(InputError, match=f"nothing to show of {name}"):
            comparison.figure("rank_histograms", methods=[name])


@pytest.mark.slow
def test_means_alone_have_a_report(comparisons, tmp_path):
    def edit(groups):
        for name in ("kalman", "wrong"):
            from_outside(groups, name, mean_alone=True)

    comparison = edited(comparisons["comparison"], edit)
    assert not {"kl", "rank_histograms"} & set(available(comparison))
    assert "Marginal densities" in comparison.report(tmp_path).read_text()


def test_the_chains_figures_show_arvizs_numbers_and_a_stuck_chain(comparisons):
    comparison = comparisons["observed"]
    draws = comparison.group("posterior")["x"].isel(time=-1, state=0).to_numpy()
    sizes = comparison.figure("ess").axes[0].lines[0].get_ydata()
    assert_allclose(sizes[2], az.ess(draws, method="local", prob=(0.2, 0.3)))

    def stick(groups):
        groups["/posterior"]["x"][0] = 100.0

    ax = edited(comparison, stick).figure("rank").axes[0]
    assert ax.get_title().endswith("p < 0.01") and ax.lines[0].get_ydata().min() < -0.4


def test_a_field_on_a_line_is_one_panel_for_each_method(comparisons):
    def edit(groups):
        for path in ("/fields/truth", "/fields/posterior", "/fields/methods"):
            groups[path] = groups[path].isel(y=3, drop=True)

    comparison, ax = edited(comparisons["spectral"], edit), Figure().subplots()
    comparison.figure("fields", methods=["3dvar"], labels={"3dvar": "3D-Var"}, ax=ax)
    assert ax.get_title() == "3D-Var" and texts(ax.get_legend()) == ["truth", "posterior mean"]
    assert_allclose(ax.lines[-1].get_ydata(), comparison.group("fields/methods")["vorticity"][1])


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(1, 16), (2, 1)])
def test_a_run_that_was_cut_short_has_a_report(chains, draws, comparisons, tmp_path):
    def edit(groups):
        for path in ("/posterior", "/sample_stats"):
            groups[path] = groups[path].isel(chain=slice(chains), draw=slice(draws))

    assert "Chain ranks" in edited(comparisons["comparison"], edit).report(tmp_path).read_text()
