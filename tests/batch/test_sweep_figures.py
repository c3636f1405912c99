import io

import numpy as np
import pytest

import jaxflu as jf


@pytest.fixture(scope="module")
def result(regulator):
    design = jf.grid({"k": [10, 0.1, 1], "x": [1, 2, 3, 4]})
    return jf.sweep(regulator, design, trajectories=True)


def test_a_heat_map_sorts_its_cells_and_finds_a_logarithmic_axis(result):
    axes = jf.plot_sweep(result, outcome="end").axes[0]
    np.testing.assert_array_equal(axes.collections[0].get_array(), result.end.sortby("k").T)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")


def test_lines_follow_the_first_axis(result):
    lines = jf.plot_sweep(result, "line").axes[0].lines
    np.testing.assert_array_equal(
        [line.get_ydata() for line in lines], result.objective.sortby("k").T
    )
    (line,) = jf.plot_sweep(result.sel(k=1)).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata().T, [result.x, result.objective.sel(k=1)])


def test_lines_follow_a_transposed_grid(result):
    axes = jf.plot_sweep(result.transpose("x", "k", ...), "line").axes[0]
    assert axes.get_xlabel() == "x"
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [result.x, result.objective[1]])


def test_a_band_is_centred_on_the_median(result):
    (line,) = jf.plot_sweep(result, "band").axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), result.u.median(["k", "x"]))


def test_a_tornado_has_the_largest_index_on_top(result):
    widths = [bar.get_width() for bar in jf.plot_sweep(result, "tornado").axes[0].patches]
    assert widths == sorted(jf.global_sensitivity(result).prcc, key=abs)


@pytest.mark.parametrize("kind", ["line", "heatmap", "scatter", "tornado", "band"])
def test_labels_stay_text_and_failures_are_counted(result, kind):
    result = result.copy(deep=True).assign_attrs(title=r"$\broken$")
    for name in ("k", "x", "u"):
        result[name].attrs["long_name"] = r"cost in $\broken$"
    result.converged[0, 0] = False
    figure = jf.plot_sweep(result, kind)
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.get_suptitle() == r"\$\broken\$"
    assert figure.get_supxlabel() == "1 of 12 scenarios have no result"


def test_a_figure_that_does_not_suit_is_refused(result):
    for part, options, message in [
        (result.sel(k=1), {"kind": "heatmap"}, "two axes"),
        (result.drop_vars("u"), {"kind": "band"}, "trajectories"),
        (result, {"outcome": "u"}, "changes with time"),
        (result, {"kind": "pie"}, "unknown kind"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.plot_sweep(part, **options)
