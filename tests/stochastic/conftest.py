import numpy as np
import pytest


@pytest.fixture(scope="session")
def agrees():
    """Asserts that the runs' mean, and their sd if given, lie within four standard errors."""

    def check(values, mean, sd=None):
        values = np.asarray(values, float)
        root = np.sqrt(len(values))
        assert (np.abs(values.mean(axis=0) - mean) <= 4 * values.std(axis=0) / root + 1e-9).all(), (
            values.mean(axis=0),
            mean,
        )
        if sd is not None:
            squares = (values - values.mean(axis=0)) ** 2
            error = squares.std(axis=0) / root
            assert (np.abs(squares.mean(axis=0) - np.square(sd)) <= 4 * error + 1e-9).all(), (
                values.std(axis=0),
                sd,
            )

    return check
