"""How many rows are stepped together, on a processor and on an accelerator."""

import types

import numpy as np
import pytest

import jaxflu as jf
from jaxflu.runtime import rows, xla


def pretend_accelerator(monkeypatch, memory):
    """Have the blocks, and nothing else, sized for a card that reports this of its memory."""
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
    monkeypatch.setattr(rows, "settings", types.SimpleNamespace(default_device=lambda: card))


@pytest.mark.parametrize("memory", [{"bytes_limit": 6 * 10**9}, {"bytes_limit": 60 * 10**9}, None])
@pytest.mark.parametrize("numbers", [10, 10**5, 10**7, 10**12])
def test_a_block_takes_at_most_a_quarter_of_an_accelerator(monkeypatch, memory, numbers):
    pretend_accelerator(monkeypatch, memory)
    quarter = (memory["bytes_limit"] if memory else 2**32) / 4
    block = rows.block_for_device(1, numbers)
    assert block == 1 or 8 * numbers * block <= quarter
    assert block == 32_768 or 8 * numbers * 2 * block > quarter


def test_few_rows_get_one_of_few_smaller_blocks():
    sizes = {count: rows.block_for_few(32_768, count) for count in range(1, 40_000, 7)}
    assert set(sizes.values()) == {128, 2048, 32_768}
    assert all(size >= min(count, 32_768) for count, size in sizes.items())
    assert rows.block_for_few(256, 1) == 256


def test_a_sweep_gives_an_accelerator_its_rows_at_once(monkeypatch, known, forget_programs):
    sir = known("lockdown-budget")
    pretend_accelerator(monkeypatch, {"bytes_limit": 60 * 10**9})
    calls, in_blocks = [], xla.in_blocks

    def counted(run, some, size, *, padded):
        calls.append((len(some["beta"]), size))
        return in_blocks(run, some, size, padded=padded)

    monkeypatch.setattr(xla, "in_blocks", counted)
    beta = np.linspace(0.3, 0.6, 5000)
    found = jf.sweep(sir, {"beta": beta}, mode="r0", workers=1)
    assert set(calls) == {(5000, 32_768)}
    np.testing.assert_allclose(found["r0"], beta / sir.parameters["gamma"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "gradient"])
def test_methods_that_branch_are_right_in_an_accelerators_blocks(
    monkeypatch, known, forget_programs, method
):
    problem = known("lockdown-budget")
    values = {"beta": problem.parameters["beta"] * np.array([0.9, 1.0, 1.1])}
    expected = jf.sweep(problem, values, method=method, starts=1)["objective"]
    forget_programs()
    pretend_accelerator(monkeypatch, {"bytes_limit": 2 * 10**7})
    found = jf.sweep(problem, values, method=method, starts=1, backend="jax", workers=1)
    np.testing.assert_allclose(found["objective"], expected, rtol=1e-6)
