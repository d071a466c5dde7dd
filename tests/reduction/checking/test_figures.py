"""Reads values back from the drawn figures, as a reader would from their axes."""

from typing import NamedTuple
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from scipy.spatial.distance import pdist

import lowdim
from lowdim._reduction.checking import svg
from lowdim._reduction.checking.figures import (
    BAND_COLOUR,
    CURVE_COLOURS,
    OUTSIDE_COLOUR,
    LabelledCurve,
    distance_figures,
    draw_with_matplotlib,
    recall_figure,
)
from lowdim._reduction.checking.report import allowed_ratios, details_of

SUFFIXES = {"k": "e3", "M": "e6", "bn": "e9"}
CURVES = [
    LabelledCurve("first", [0.5, 20, 2000], [0.4, 0.6, 1.0], chosen=20),
    LabelledCurve("second", [2, 200], [0.5, 0.7]),
]


class Drawn(NamedTuple):
    """The contents of a drawing, in the units of its axes."""

    texts: list  # the title, and the labels of the x and the y axis
    x_range: tuple
    y_range: tuple
    band: np.ndarray  # its corners
    bars: np.ndarray  # each one's left edge, right edge, height, and whether it is red
    dots: np.ndarray  # each one's x, y, and whether it is red
    curves: dict  # the points of the curve of each colour


def by_matplotlib(figure):
    matplotlib.use("agg")
    (axes,) = draw_with_matplotlib([figure]).axes
    matplotlib.pyplot.close("all")
    band = []
    bars = []
    for patch in axes.patches:
        colour = to_hex(patch.get_facecolor())
        if colour == BAND_COLOUR:
            band = patch.get_xy()[:-1]
        elif patch.get_height() > 0:
            box = patch.get_bbox()
            bars.append([box.x0, box.x1, box.y1, colour == OUTSIDE_COLOUR])
    dots = [
        [*place, to_hex(colour) == OUTSIDE_COLOUR]
        for collection in axes.collections
        for place, colour in zip(collection.get_offsets(), collection.get_facecolor(), strict=False)
    ]
    return Drawn(
        [axes.get_title(), axes.get_xlabel(), axes.get_ylabel()],
        axes.get_xlim(),
        axes.get_ylim(),
        *map(np.array, (band, bars, dots)),
        {line.get_color(): line.get_xydata() for line in axes.lines},
    )


def tick_value(label):
    for suffix, exponent in SUFFIXES.items():
        label = label.replace(suffix, exponent)
    return float(label)


def scale_from_ticks(pixels, labels, is_log=False):
    """Return the function from a pixel to its value that an axis's labelled ticks imply."""
    values = np.array([tick_value(label) for label in labels])
    assert 2 <= len(values) <= 8
    if is_log:
        values = np.log(values)
    line = np.polynomial.Polynomial.fit(pixels, values, 1)
    np.testing.assert_allclose(line(np.array(pixels)), values, atol=1e-3 * np.ptp(values))
    return (lambda pixel: np.exp(line(pixel))) if is_log else line


def by_svg(figure):
    root = ElementTree.fromstring(svg.draw(figure))
    assert not "".join(element.tail or "" for element in root)
    _, _, width, height = map(float, root.get("viewBox").split())
    # The path has the two axes, and then each tick. The texts label the ticks in the same order.
    corner, *ticks = root.find("path").get("d").split("M")[1:]
    left, top, bottom, right = map(float, corner.translate(str.maketrans(",VH", "   ")).split())
    assert 0 < left < right < width
    assert 0 < top < bottom < height
    x_pixels = [float(tick.split(",")[0]) for tick in ticks if "v" in tick]
    y_pixels = [float(tick.split(",")[1].split("h")[0]) for tick in ticks if "h" in tick]
    assert left <= min(x_pixels) < max(x_pixels) <= right
    assert top <= min(y_pixels) < max(y_pixels) <= bottom
    *labels, title, x_label, y_label = root.findall("text")[-len(ticks) - 3 :]
    for text in [*labels, title, x_label]:
        assert 0 < float(text.get("x")) < width
        assert 0 < float(text.get("y")) < height
    labels = [label.text for label in labels]
    to_x = scale_from_ticks(x_pixels, labels[: len(x_pixels)], figure.has_log_x)
    to_y = scale_from_ticks(y_pixels, labels[len(x_pixels) :])

    def points_of(element):
        pixels = np.array([pair.split(",") for pair in element.get("points").split()], float)
        return np.column_stack([to_x(pixels[:, 0]), to_y(pixels[:, 1])])

    def is_red(element):
        return element.get("fill") == OUTSIDE_COLOUR

    bars = []
    for bar in root.iter("rect"):
        x, y, bar_width, bar_height = (float(bar.get(key)) for key in ("x", "y", "width", "height"))
        assert y + bar_height == pytest.approx(bottom, abs=0.11)
        bars.append([to_x(x), to_x(x + bar_width), to_y(y), is_red(bar)])
    circles = root.findall("circle")
    assert all(float(dot.get("r")) > 0 for dot in circles)
    dots = [
        [to_x(float(dot.get("cx"))), to_y(float(dot.get("cy"))), is_red(dot)] for dot in circles
    ]
    polygon = root.find("polygon")
    return Drawn(
        [title.text, x_label.text, y_label.text],
        (to_x(left), to_x(right)),
        (to_y(bottom), to_y(top)),
        np.array([]) if polygon is None else points_of(polygon),
        np.array(bars),
        np.array(dots),
        {line.get("stroke"): points_of(line) for line in root.iter("polyline")},
    )


@pytest.fixture(params=[by_matplotlib, by_svg])
def draw(request):
    return request.param


def checked(rng, eps, scale=1.0, spread=0.3):
    """Return a check's two figures, and the distances before and after."""
    X = scale * rng.standard_normal((30, 3))
    Y = X * [1 - spread, 1, 1 + spread]
    report = lowdim.verify(X, Y, eps)
    return *distance_figures(details_of(report).tally, allowed_ratios(report)), pdist(X), pdist(Y)


def assert_fills(axis_range, low, high, share=0.75):
    """Assert that an axis shows all from low to high, and that this takes most of it."""
    slack = 1e-3 * (high - low)
    assert axis_range[0] <= low + slack
    assert high - slack <= axis_range[1]
    assert high - low >= share * (axis_range[1] - axis_range[0])


@pytest.mark.parametrize("eps", [None, 0.17, 0.5])
def test_the_histogram_shows_how_many_pairs_have_each_ratio(rng, draw, eps):
    figure, _, before, after = checked(rng, eps)
    ratios = after / before
    drawn = draw(figure)
    assert drawn.texts == ["How distances changed", "distance after / distance before", "pairs"]
    limits = [1 - eps, 1 + eps] if eps else [1]
    assert_fills(drawn.x_range, min(*ratios, *limits), max(*ratios, *limits))
    lefts, rights, heights, is_red = drawn.bars.T
    assert_fills(drawn.y_range, 0, heights.max())
    assert 30 < len(lefts) <= 72
    assert lefts[0] <= ratios.min() < ratios.max() <= rights[-1] + 2e-3
    np.testing.assert_allclose(rights[:-1], lefts[1:], atol=0.015)
    pairs_to_the_left = np.searchsorted(np.sort(ratios), [*lefts[1:], np.inf])
    np.testing.assert_allclose(heights.cumsum(), pairs_to_the_left, atol=4)
    outside = np.count_nonzero(abs(ratios - 1) > eps) if eps else 0
    assert heights @ is_red == pytest.approx(outside, abs=2 if outside else 0)
    if eps:
        top = drawn.y_range[1]
        corners = [(1 - eps, 0), (1 - eps, top), (1 + eps, top), (1 + eps, 0)]
        np.testing.assert_allclose(drawn.band, corners, rtol=1e-3, atol=0.01)
        assert not any(((lefts < limit - 1e-3) & (limit + 1e-3 < rights)).any() for limit in limits)
    else:
        assert not len(drawn.band)


@pytest.mark.parametrize(("ratio", "is_outside"), [(1.09999, False), (1.11, True)])
def test_a_bar_is_red_only_if_a_pair_is_outside(draw, ratio, is_outside):
    report = lowdim.verify([[0], [1]], [[0], [ratio]], 0.1)
    bars = draw(distance_figures(details_of(report).tally, (0.9, 1.1))[0]).bars
    assert bars[:, 2].sum() == pytest.approx(1, abs=0.02)
    assert bars[:, 3].any() == is_outside


@pytest.mark.parametrize("scale", [1e-3, 1, 2e3, 2e6, 2e9])
@pytest.mark.parametrize("eps", [None, 0.17, 0.5])
def test_the_scatter_plot_shows_each_pairs_distances(rng, draw, eps, scale):
    _, figure, before, after = checked(rng, eps, scale)
    drawn = draw(figure)
    assert drawn.texts == ["Typical pairs, and the worst", "distance before", "distance after"]
    assert_fills(drawn.x_range, 0, before.max())
    right = drawn.x_range[1]
    assert_fills(drawn.y_range, 0, max(after.max(), right * (1 + eps) if eps else 0))
    # So few pairs are all among the typical ones, which come first.
    x, y, is_red = drawn.dots[: len(before)].T
    np.testing.assert_allclose(x, before, atol=0.01 * scale)
    np.testing.assert_allclose(y, after, atol=0.01 * scale)
    np.testing.assert_array_equal(is_red, abs(after / before - 1) > (eps or np.inf))
    if eps:
        corners = [(0, 0), (right, right * (1 + eps)), (right, right * (1 - eps))]
        np.testing.assert_allclose(drawn.band, corners, atol=0.01 * scale)


@pytest.mark.parametrize("wanted", [None, 0.2, 0.9])
@pytest.mark.parametrize("has_log_x", [False, True])
def test_the_curves_of_recall_pass_through_their_points(draw, has_log_x, wanted):
    drawn = draw(recall_figure("Recall", "size", CURVES, wanted, has_log_x=has_log_x))
    assert drawn.texts == ["Recall", "size", "share of the ten nearest found"]
    assert_fills(drawn.x_range, 0.5, 2000)
    assert_fills(drawn.y_range, min(0.4, wanted or 1), 1)
    for curve, colour in zip(CURVES, CURVE_COLOURS, strict=False):
        x, y = drawn.curves[colour].T
        np.testing.assert_allclose(x, curve.x, rtol=0.01, atol=0 if has_log_x else 1)
        np.testing.assert_allclose(y, curve.y, atol=1e-3)
    if wanted:
        assert drawn.band[:, 1].min() == pytest.approx(wanted, abs=1e-3)
        assert drawn.band[:, 1].max() > 1
    else:
        assert not len(drawn.band)


def test_a_logarithmic_axis_without_round_numbers_still_has_ticks():
    curves = [LabelledCurve("narrow", [26, 40], [0.5, 0.9])]
    drawn = by_svg(recall_figure("Recall", "size", curves, has_log_x=True))
    np.testing.assert_allclose(drawn.curves[CURVE_COLOURS[0]][:, 0], [26, 40], rtol=0.01)


def test_a_notebook_shows_a_reports_sentences_and_both_figures():
    report = lowdim.verify([[0], [1], [1]], [[0], [2], [2]])
    page = ElementTree.fromstring(f"<body>{report._repr_html_()}</body>")
    assert page.find("p").text == str(report).replace("\n", " ")
    assert "Left out: 1 pair of identical rows." in page.find("p").text
    assert len(page.findall("div/svg")) == 2


@pytest.mark.parametrize("ratio", [0.75, 1.25])
def test_a_dot_at_the_limit_is_not_red(draw, ratio):
    report = lowdim.verify([[0], [1]], [[0], [ratio]], 0.25)
    assert not draw(distance_figures(details_of(report).tally, (0.75, 1.25))[1]).dots[:, 2].any()


def test_the_legend_names_the_curves_the_ring_and_the_band():
    root = ElementTree.fromstring(svg.draw(recall_figure("Recall", "size", CURVES[:1], 0.9)))
    legend = root.findall("text")[:3]
    assert [entry.text for entry in legend] == ["first", "chosen", "asked for"]
    for entry in legend:
        assert 0 < float(entry.get("x")) < 400
        assert 0 < float(entry.get("y")) < 272
