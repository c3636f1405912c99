"""What a status advises is accepted, and helps."""

import re

import diffrax
import jax
import pytest

import jaxflu as jf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:not converged")]


def tracking(rate, **keys):
    defaults = {
        "horizon": 20,
        "intervals": 20,
        "initial": {"x": 1},
        "parameters": {"k": rate},
        "controls": {"u": [0, 1]},
        "equations": {"x": "k*(u - x)"},
        "minimize": "integral((x - 1)^2 + u^2)",
    }
    return jf.Problem(**defaults | keys)


def vaccination(rate="u*S", cost="S + u^2", **keys):
    defaults = {
        "horizon": 20,
        "intervals": 20,
        "initial": {"S": 1},
        "controls": {"u": [0, 0.2]},
        "flows": {"doses": jf.Flow("S", None, rate)},
        "minimize": f"integral({cost})",
    }
    return jf.Problem(**defaults | keys)


def failure(problem, words, **options):
    solution = jf.solve(problem, starts=1, **options)
    assert not solution.converged and words in solution.status
    return solution.status


def succeeds(problem, **options):
    return jf.solve(problem, starts=1, **options).status == "converged"


def advised_steps(status):
    return int(re.search(r"substeps=(\d+)", status)[1])


@pytest.mark.parametrize(("rate", "words"), [(2.5, "too fast for the step"), (1e9, "not finite")])
def test_more_steps_or_implicit_ones(rate, words):
    status = failure(tracking(rate), words, substeps=1)
    assert "solver=diffrax.Kvaerno3()" in status
    assert succeeds(tracking(rate), solver=diffrax.Kvaerno3())
    # More steps are accepted, though only a model that is not stiff is cured by them.
    assert succeeds(tracking(rate), substeps=advised_steps(status)) == (rate < 10)


def test_the_advised_steps_stop_at_what_a_solve_accepts():
    problem = tracking(1e12, intervals=2000)
    status = failure(problem, "not finite", substeps=100, max_iterations=1)
    status = failure(problem, "not finite", substeps=advised_steps(status), max_iterations=1)
    assert "substeps=" not in status and "a shorter horizon" in status


def test_more_steps_for_a_limit_that_escapes():
    problem = tracking(0.1, constraints={"cap": "u + 0.1*sin(pi*t)^2 <= 0.2"})
    status = failure(problem, "not between its points", substeps=1)
    assert succeeds(problem, substeps=advised_steps(status))


def test_smoothing_a_jump():
    failure(vaccination("(u + 0.1*(S > 0.5))*S"), "(1 + tanh((I - limit)/width))/2")
    assert succeeds(vaccination("(u + 0.1*(1 + tanh((S - 0.5)/0.05))/2)*S"))


def test_a_rate_that_vanishes_or_a_constraint_for_a_negative_compartment():
    failure(vaccination("u"), "add the constraint S >= 0")
    assert succeeds(vaccination("u", constraints={"floor": "S >= 0"}))
    assert succeeds(vaccination("u*S"))


def test_capping_an_event():
    def with_campaign(amount):
        return vaccination(events={"campaign": {"at": 10, "from": "S", "amount": amount}})

    failure(with_campaign("2"), "min(amount, S)")
    assert succeeds(with_campaign("min(2, S)"))


def test_final_for_a_model_that_never_rests():
    growing = {"equations": {"x": "1 - u"}}
    failure(tracking(1, **growing, outcomes={"end": "eventual(x)"}), "use final(...)")
    assert succeeds(tracking(1, **growing, outcomes={"end": "final(x)"}))


def test_more_iterations_or_another_method():
    status = failure(vaccination(cost="S + 100*u^2"), "larger max_iterations", max_iterations=1)
    assert succeeds(vaccination(cost="S + 100*u^2"), max_iterations=200)
    assert succeeds(vaccination(cost="S + 100*u^2"), method=re.search(r'method="(\w+)"', status)[1])


def test_relaxing_a_limit_to_what_was_reached():
    problem = vaccination(parameters={"most": 1e-3}, constraints={"left": "final(S) <= most"})
    reached = float(re.search(r"it came to (\S+),", failure(problem, "Relax the limit"))[1])
    assert succeeds(problem.set(most=1.01 * reached))


def test_solving_outside_jit_or_with_more_steps_when_jumps_crowd():
    def solve(period, **options):
        problem = vaccination("u*S*(t % period < period/2)", parameters={"period": 0.3})
        return jf.solve(problem.set(period=period), starts=1, **options)

    status = jax.jit(lambda period: solve(period, substeps=4))(0.3).status
    assert "Solve outside jit" in status
    assert solve(0.3).converged
    assert jax.jit(lambda period: solve(period, substeps=advised_steps(status)))(0.3).converged


def test_the_advice_of_a_simulation():
    assert "raise substeps" in jf.simulate(tracking(2.5), substeps=1).status
    assert jf.simulate(tracking(2.5), substeps=16).converged
    stiff = tracking(1e7)
    assert "solver=diffrax.Kvaerno5()" in jf.simulate(stiff, {"u": 0.5}).status
    assert jf.simulate(stiff, {"u": 0.5}, solver=diffrax.Kvaerno5()).converged
