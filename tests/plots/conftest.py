import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def no_figure_is_left_open():
    yield
    pyplot.close("all")
