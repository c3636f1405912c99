"""What earlier releases offered still works.

Commit fd71a80 wrote the files in `first-release`, and commit 931861a those in `second-release`.
Never write them again.
"""

import contextlib
import inspect
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu.cli import main

COMMANDS = (
    "simulate sir.toml --control u=0.2",
    "solve sir.toml --starts 2",
    "analyze sir.toml",
    "compare sir.toml",
    "sweep sir.toml --vary beta=0.4:0.6:2",
    "fit boarding-school",
)


def arguments(function):
    """In order, as name, kind and default."""
    named = inspect.signature(function).parameters.values()
    plain = (type(None), bool, int, float, str)
    return [
        [each.name, each.kind.name, each.default if isinstance(each.default, plain) else "..."]
        for each in named
        if not each.name.startswith("_") and not each.kind.name.startswith("VAR")
    ]


def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^\W{0,3}(--[a-z-]+)", text.getvalue(), re.MULTILINE)))


def interface():
    functions, attributes = {}, {}
    for name in jf.__all__:
        public = getattr(jf, name)
        if inspect.isclass(public):
            members = {*dir(public), *getattr(public, "__dataclass_fields__", ())}
            attributes[name] = sorted(each for each in members if not each.startswith("_"))
            for member in attributes[name]:
                method = getattr(public, member, None)
                if inspect.isfunction(method) and method.__module__.startswith("jaxflu"):
                    functions[f"{name}.{member}"] = arguments(method)
        else:
            functions[name] = arguments(public)
    names = ("list", "show", "read", *(command.split()[0] for command in COMMANDS))
    flags = {name: flags_of(name) for name in names}
    return {"functions": functions, "attributes": attributes, "flags": flags}


def key_paths(value):
    if isinstance(value, list):
        return {path for entry in value for path in key_paths(entry)}
    if not isinstance(value, dict):
        return set()
    return {f"{key}/{path}" for key, entry in value.items() for path in key_paths(entry) or [""]}


@pytest.fixture(params=["first-release", "second-release"])
def stored(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def released(stored):
    return json.loads((stored / "interface.json").read_text())


def test_every_name_argument_and_flag_is_still_there(released):
    now = interface()
    for part in ("attributes", "flags"):
        for name, members in released[part].items():
            assert set(members) <= set(now[part][name]), name
    for name, before in released["functions"].items():
        # The default of `starts` was 1, which gave wrong optima.
        kept = [each for each in before if (name, each[0]) != ("solve", "starts")]
        assert [each for each in kept if each not in now["functions"][name]] == [], name
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert now["functions"][name][: len(positional)] == positional, name


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_of_a_summary_is_still_there(
    stored, released, command, jaxflu_command, monkeypatch
):
    monkeypatch.chdir(stored)
    status, output, _ = jaxflu_command(*command.split(), "--json")
    assert status == 0
    assert set(released["keys"][command]) - key_paths(json.loads(output)) == set()


def test_a_stored_result_is_simulated_to_its_own_figures(stored, jaxflu_command):
    before = json.loads((stored / "result" / "summary.json").read_text())
    words = ("simulate", stored / "sir.toml", "--schedule", stored / "result" / "trajectory.csv")
    summary = json.loads(jaxflu_command(*words, "--json")[1])
    assert summary["objective"] == pytest.approx(before["objective"], rel=1e-6)
    assert summary["outcomes"] == pytest.approx(before["outcomes"], rel=1e-6)


@pytest.mark.slow
def test_a_stored_result_is_found_and_written_again(stored, jaxflu_command, tmp_path):
    out = shutil.copytree(stored / "result", tmp_path / "result")
    words = ("solve", stored / "sir.toml", "--guess", out / "trajectory.csv", "--out", out)
    assert jaxflu_command(*words)[0] == 0
    before, after = (pd.read_csv(each / "trajectory.csv") for each in (stored / "result", out))
    pd.testing.assert_frame_equal(after, before, rtol=1e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_a_stored_sweep_opens_and_resumes(tmp_path):
    stored = Path(__file__).parent / "second-release"
    saved = xr.load_dataset(stored / "sweep.nc")
    xr.testing.assert_identical(jf.open_sweep(stored / "sweep"), saved)
    out = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    (out / "chunks" / "000001.nc").unlink()
    design = jf.sample({"beta": (0.4, 0.6)}, 3, method="sobol")
    resumed = jf.sweep(jf.load(stored / "sir.toml"), design, tolerance=1e-7, out=out)
    np.testing.assert_allclose(resumed.objective, saved.objective, rtol=1e-7)
    assert set(resumed.variables) == set(saved.variables)
