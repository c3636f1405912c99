"""Many places in one fit: long tables, priors that name values, and the sampler's advice."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxflu as jf
from jaxflu.calibrate import diagnosis, mixing
from jaxflu.calibrate.colouring import Colouring
from jaxflu.calibrate.metric import Partition
from jaxflu.calibrate.observations import read_observations
from jaxflu.calibrate.posterior import _transform

FOLDER = Path(__file__).parent / "places"
TIME = np.arange(1.0, 5)


def lines(places, **more):
    """X = r t in each place, seen with normal noise whose sd the prior holds at 1."""
    keys = {
        "horizon": 4,
        "groups": {"place": [f"p{number}" for number in range(places)]},
        "initial": {"X": np.zeros(places)},
        "parameters": {"r": np.ones(places), "mu": 1, "tau": 0.5, "twice": 2},
        "equations": {"X": "r"},
        "estimate": {"r": [-20, 20], "mu": [-9, 9], "tau": [0, 5]},
        "observe": {"x": {"mean": "X"}},
        "priors": {"r": "normal(mu, tau)", "x.sigma": "lognormal(0, 1e-4)"},
    }
    return jf.Problem(**keys | more)


def long_table(values):
    places = np.repeat([f"p{number}" for number in range(len(values))], len(TIME))
    return pd.DataFrame({"place": places, "t": np.tile(TIME, len(values)), "x": values.ravel()})


@pytest.mark.parametrize("places", [12, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_shared_prior_gives_the_restricted_maximum_likelihood(places):
    rng = np.random.default_rng(0)
    seen = np.outer(rng.normal(2, 0.3, places), TIME) + rng.normal(size=(places, 4))
    fit = jf.fit(lines(places), long_table(seen)[::-1], by="place", uncertainty="curvature")
    own = seen @ TIME / 30
    between = own.var(ddof=1) - 1 / 30
    shrunk = own.mean() + (own - own.mean()) * between / (between + 1 / 30)
    assert fit.converged
    expected = [*shrunk, own.mean(), between**0.5]
    np.testing.assert_allclose(list(fit.estimates.values()), expected, rtol=2e-4)
    width = 2 * 1.96 * (own.var(ddof=1) / places) ** 0.5
    assert np.ptp(fit.intervals["mu"]) == pytest.approx(width, rel=0.01)


def test_places_that_are_alike_get_a_scale_of_zero():
    seen = 2 * TIME + np.outer(np.linspace(-0.1, 0.1, 12), TIME) + [1, -1, -1, 1]
    with pytest.warns(jf.JaxfluWarning, match="tau is 0"):
        fit = jf.fit(lines(12), long_table(seen), by="place", uncertainty="curvature")
    assert fit.converged and fit.estimates["r[p0]"] == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
def test_the_posterior_of_growth_agrees_with_quadrature():
    problem = jf.load(FOLDER / "growth.toml")
    fit = jf.fit(problem, FOLDER / "growth.csv", by="place", uncertainty="posterior")
    assert fit.converged and not fit.warnings
    for name, (mean, sd) in {"mu": (0.085658, 0.007605), "tau": (0.015629, 0.008802)}.items():
        assert fit.posterior[name]["mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert fit.posterior[name]["sd"] == pytest.approx(sd, rel=0.15)
        assert fit.posterior[name]["ess_tail"] > 400


@pytest.mark.slow
def test_standardised_effects_have_the_jacobian_that_they_report():
    """Three levels of priors, a walk, and bounds that cut into each."""
    problem = lines(
        3,
        parameters={"r": np.ones(3), "w": np.ones(3), "q": np.full(3, 0.5), "s": 0.5, "a": 3},
        equations={"X": "r*w*q"},
        estimate={"r": [0.5, 2], "w": [0, "inf"], "q": [0, 1], "s": [0, 2], "a": [1, 9]},
        priors={"r": "lognormal(log(w), s)", "w": "random_walk(s/2)", "q": "beta(a, 3)"},
    )
    table = long_table(np.outer([0.4, 0.5, 0.9], TIME) + [0.1, -0.1, -0.1, 0.1])
    with pytest.warns(jf.JaxfluWarning):
        fit = jf.fit(problem, table, by="place", uncertainty="curvature", starts=2)
    priors = fit._likelihood.priors
    transform = _transform(fit._likelihood, fit._found.optimum, np.full(12, 0.3))

    @jax.jit
    def mismatch(position):
        slopes = jax.jacfwd(lambda each: transform(priors, each)[0])(position)
        return jax.numpy.linalg.slogdet(slopes)[1] - transform(priors, position)[1]

    assert np.ptp([mismatch(each) for each in np.random.default_rng(0).normal(size=(9, 12))]) < 1e-6
    values = {
        "r": np.array([1, 1.2, 0.7]),
        "w": np.array([1, 1.1, 0.9]),
        "q": 0.4,
        "s": 0.3,
        "a": 2,
    }
    means = np.outer(values["r"] * values["w"] * 0.4, TIME).ravel()
    expected = stats.norm.logpdf(table["x"], means, fit.spreads["x.sigma"]).sum()
    expected += stats.lognorm.logpdf(values["r"], 0.3, scale=values["w"]).sum()
    expected += stats.norm.logpdf([0.1, -0.2], 0, 0.15).sum() + 3 * stats.beta.logpdf(0.4, 2, 3)
    assert float(fit.log_density(values)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"r": "normal(mean, tau)"}, "prior of r: .*'mean'"),
        ({"r": "normal(r, tau)"}, "its own value"),
        ({"mu": "normal(sum(r), 1)"}, "depend on each other"),
        ({"r": "normal(tau, mu)"}, "sd cannot be negative, but the bounds of mu"),
        ({"mu": "normal([1, 2], 1)"}, "more entries than mu"),
        ({"r": "normal(mu, tau - twice)"}, "sd cannot be -1.5"),
        ({"r": "normal(mu)"}, "takes 2 numbers"),
    ],
)
def test_priors_that_cannot_be_meant(priors, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(lines(3), long_table(np.ones((3, 4))), by="place", priors=priors)


def test_single_entries_are_estimated_and_share_a_prior():
    problem = lines(
        3,
        parameters={"r": np.ones(3), "usual": [0, 2, 4]},
        estimate={"r[p2]": [0, 9], "r[p1]": [0, 9]},
        priors={"r": "normal(usual, 0.5)", "x.sigma": "lognormal(0, 1e-4)"},
    )
    table = long_table(np.outer([1, 3, 5], TIME))
    fit = jf.fit(problem, table, by="place", uncertainty="curvature")
    expected = [1, (90 + 8) / 34, (150 + 16) / 34]
    assert list(fit.estimates) == ["r[p2]", "r[p1]"]
    np.testing.assert_allclose(fit.problem.parameters["r"], expected, rtol=1e-5)


def ages_in_places(**observe):
    return jf.Problem(
        horizon=1,
        groups={"place": ["6", "North", "South"], "age": ["young", "old"]},
        initial={"X": np.ones((3, 2))},
        equations={"X": "-X"},
        observe=observe,
    )


WIDE = pd.DataFrame({"t": 1, "where": ["south", "US", "06", "North"], "young": [1, 9, 2, 3]})
WIDE = WIDE.assign(old=[4, 18, 6, 8], tests=10, national=27)
LONG = WIDE.melt(["t", "where"], ["old", "young"], "band", "x")


@pytest.mark.parametrize(
    ("observe", "table", "by", "values"),
    [
        ({"x": {"mean": "X"}}, LONG, ["band", "where"], [2, 6, 3, 8, 1, 4]),
        ({"x": {"mean": "X", "column": ["old", "young"]}}, WIDE, "where", [2, 6, 3, 8, 1, 4]),
        ({"US": {"mean": "sum(X)", "column": "old"}}, WIDE, "where", [18]),
        ({"national": {"mean": "sum(X)"}}, WIDE, "where", [27]),
        (
            {"young": {"mean": "sum(X, age)/9", "noise": "binomial", "trials": "tests"}},
            WIDE,
            "where",
            [0.2, 0.3, 0.1],
        ),
    ],
)
def test_labels_are_matched_to_the_axes(observe, table, by, values):
    found = read_observations(ages_in_places(**observe), table, {"by": by})
    np.testing.assert_allclose(found.values.ravel(), values)


@pytest.mark.parametrize(
    ("observe", "table", "message"),
    [
        ({"old": {"mean": "sum(X, age)"}}, WIDE.replace("North", "Norht"), "'North'.*mean 'Norht'"),
        ({"old": {"mean": "sum(X)"}}, WIDE, "does not run over where"),
        ({"old": {"mean": "X"}}, WIDE, "also runs over age, so it needs 2 columns"),
    ],
)
def test_labels_that_do_not_fit(observe, table, message):
    with pytest.raises(jf.InputError, match=message):
        read_observations(ages_in_places(**observe), table, {"by": "where"})


def test_colours_do_not_grow_with_the_places_and_a_missed_dependence_is_caught():
    rng = np.random.default_rng(0)
    depends = np.hstack([np.eye(300), np.eye(300), np.ones((300, 1))]) > 0
    jacobian = depends[:, None] * rng.normal(size=(300, 2, 601))
    colouring = Colouring.of(depends)
    assert colouring.columns.shape == (300, 3)
    for missed in (0.0, 0.01):
        jacobian[5, 1, 7] = missed
        values, columns = colouring.slopes(lambda along: jacobian @ along.T, np.ones(601))
        assert len(columns) == (1 if missed else 300)
        vector = rng.normal(size=601)
        product = (values * vector[columns][:, None]).sum(axis=-1)
        np.testing.assert_allclose(product.ravel(), (jacobian @ vector).ravel(), atol=1e-12)


def test_the_root_of_places_that_share_two_values_is_exact_and_sparse():
    rng = np.random.default_rng(0)
    place = np.array([-1, *np.repeat(np.arange(40), 3)[1:], -1])
    slopes = rng.normal(size=(400, 121)) * ((place == np.arange(400)[:, None] % 40) | (place < 0))
    information = slopes.T @ slopes
    partition = Partition.of(information)
    root = partition.root(np.linalg.inv(information))
    assert partition.shared.tolist() == [0, 120] and partition.width == 5
    np.testing.assert_allclose(root @ root.T @ information, np.eye(121), atol=1e-9)
    vector = rng.normal(size=121)
    np.testing.assert_allclose(partition.packed(root).times(vector), root @ vector, atol=1e-12)


def test_the_tail_ess_and_the_advice_on_mixing():
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((4, 20_000)))
    end = stats.norm.ppf(0.05)
    both = [
        stats.multivariate_normal.cdf([end] * 2, cov=[[1, 0.6**k], [0.6**k, 1]])
        for k in range(1, 16)
    ]
    time = 1 + 2 * np.sum((np.array(both) - 0.05**2) / (0.05 * 0.95))
    assert mixing.tail_effective_size(chains) == pytest.approx(80_000 / time, rel=0.08)

    good = {"rhat": 1.009, "ess": 2000, "ess_tail": 500}
    assert diagnosis.about_mixing({"a": good}) == []
    found = diagnosis.about_mixing({"a": good | {"ess_tail": 300}, "b": good | {"rhat": 1.012}})
    assert "rhat of b is 1.012" in found[0] and "tail ess of a is only 300" in found[1]
