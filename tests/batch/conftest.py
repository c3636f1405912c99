"""Small problems with known answers, shared so that each is compiled once."""

import numpy as np
import pytest

import jaxflu as jf

# With c = 0 this is a linear-quadratic regulator. With c > k/x it blows up in finite time.
REGULATOR = """
title = "Regulator"
horizon = 1
intervals = 40
minimize = "integral(x^2 + u^2)"
[initial]
x = 1
[parameters]
k = 1
c = 0
[controls]
u = [-5, 5]
[equations]
x = "-k*x + c*x^2 + u"
[outcomes]
end = "final(x)"
"""


@pytest.fixture(autouse=True)
def no_cache_on_disk(monkeypatch):
    monkeypatch.setenv("JAXFLU_CACHE", "")


@pytest.fixture(scope="session")
def regulator_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("problem") / "regulator.toml"
    path.write_text(REGULATOR)
    return path


@pytest.fixture(scope="session")
def regulator(regulator_file):
    return jf.load(regulator_file)


@pytest.fixture(scope="session")
def sir():
    return jf.Problem(
        horizon=50,
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.5, "gamma": 0.25},
        controls={"u": [0, 1]},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*beta*S*I", infection=True),
            "recovery": jf.Flow("I", None, "gamma*I"),
        },
        disease_free={"S": 1},
    )


@pytest.fixture
def rows():
    return {"k": np.linspace(0.5, 3, 100), "x": np.linspace(2, 1, 100)}


@pytest.fixture
def rows_run(monkeypatch):
    """The number of scenarios in each chunk that this process computes."""
    from jaxflu.batch.job import Job

    counts, run = [], Job.run

    def counting(self, values, *others):
        counts.append(len(next(iter(values.values()))))
        return run(self, values, *others)

    monkeypatch.setattr(Job, "run", counting)
    return counts
