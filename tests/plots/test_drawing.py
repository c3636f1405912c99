"""The drawing of plain data, which needs nothing compiled."""

import io
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose, assert_array_equal

from jaxflu.plots.series import Groups, Series
from jaxflu.plots.style import panels
from jaxflu.plots.trajectory import Curves, Page, plot_heat_maps, plot_panels

PAGE = Page("A title", "Time (days)", converged=True)
TS = np.linspace(0, 10, 21)
WAVE = np.exp(-((TS - 5) ** 2))
PLACES = Groups("place", tuple(f"place {index}" for index in range(40)))
AGES = Groups("age", ("young", "middle", "old"))
MATRIX = Series(TS, np.random.default_rng(0).random((21, 40, 3)), (PLACES, AGES))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.fixture
def shown(monkeypatch):
    """The figures that each call of pyplot.show would have put on the screen."""
    calls = []
    pyplot.switch_backend("agg")
    monkeypatch.setattr(
        pyplot, "show", lambda: calls.append([pyplot.figure(n) for n in pyplot.get_fignums()])
    )
    return calls


def test_show_hands_the_figure_to_pyplot_once(shown):
    figure, _ = panels()
    # A notebook displays what pyplot knows of as well as a cell's value.
    assert pyplot.get_fignums() == []
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.show() is None
    figure.show()
    assert shown == [[figure], [figure]]


def test_a_closed_figure_can_be_shown_again_and_pickled(shown):
    figure, _ = panels()
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 1
    figure.show()
    pyplot.close(figure)
    other = pyplot.figure()
    figure.show()
    assert shown[-1] == [other, figure]


@pytest.mark.parametrize(
    ("factor", "scale"),
    [(0.5, "linear"), (1e-3, "log"), (1e3, "log"), (0, "linear"), (-1e-3, "linear")],
)
def test_the_scale_shows_both_curves(factor, scale):
    (axes,) = plot_panels(PAGE, [Curves("I", Series(TS, factor * WAVE), Series(TS, WAVE))]).axes
    assert axes.get_yscale() == scale
    if factor > 0:
        peaks = (axes.transScale + axes.transLimits).transform([(5, factor), (5, 1)])[:, 1]
        assert ((peaks > 0.3) & (peaks < 1)).all()


@pytest.mark.parametrize(("pool", "combine"), [("total", np.sum), ("mean", np.mean)])
def test_a_matrix_is_pooled_over_its_longer_axis(pool, combine):
    figure = plot_panels(PAGE, [Curves("I", MATRIX, pool=pool)])
    assert figure.axes[0].get_title() == f"I\n{pool} over place"
    drawn = [line.get_ydata() for line in figure.axes[0].lines]
    assert_allclose(drawn, combine(MATRIX.values, axis=1).T)
    assert legend_of(figure) == list(AGES.labels)


def test_a_heat_map_has_a_row_for_each_place():
    axes = plot_heat_maps(PAGE, [Curves("I", MATRIX)]).axes[0]
    assert_allclose(axes.collections[0].get_array(), MATRIX.values.sum(axis=2).T)
    assert tuple(text.get_text() for text in axes.get_yticklabels()) == PLACES.labels


def test_sliced_heat_maps_show_every_value_on_one_scale():
    figure = plot_heat_maps(PAGE, [Curves("u", MATRIX, steps=True)], sliced=True)
    for index, axes in enumerate(figure.axes[:3]):
        assert axes.get_title() == f"u\nage {AGES.labels[index]}"
        assert_array_equal(axes.collections[0].get_array(), MATRIX.values[:-1, :, index].T)
        assert axes.collections[0].norm.vmax == MATRIX.values.max()


def test_places_of_unequal_size_get_a_log_colour_scale():
    series = Series(TS, np.outer(WAVE, np.geomspace(1, 1e3, 40)), (PLACES,))
    assert isinstance(
        plot_heat_maps(PAGE, [Curves("I", series)]).axes[0].collections[0].norm, LogNorm
    )


def test_odd_text_and_failed_runs_can_be_drawn():
    page = Page(r"$\frac{$", "$_", False, note="$a_$", marks={"_$x^$": np.array([2.0, 99.0])})
    failed = Series(TS, np.full((21, 2), np.nan), (Groups("$^", ("_a", "$b^$")),))
    for plot in (plot_panels, plot_heat_maps):
        figure = plot(page, [Curves("$^$", failed, failed)])
        figure.savefig(io.BytesIO())
        assert figure.get_suptitle().startswith("NOT CONVERGED")
        assert figure.axes[0].get_xlim() == (0, 10)
