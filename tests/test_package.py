import ast
import inspect
import os
import re
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest

import jaxflu as jf


def python(code, **settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    words = [sys.executable, "-c", code]
    return subprocess.run(
        words, env=inherited | settings, capture_output=True, text=True, check=True
    )


def written_docstring(public):
    """From the source, since a dataclass makes one up and a subclass can inherit one."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(public))).body[0])


def test_every_public_name_is_documented():
    @dataclass
    class Bare:
        value: int

    assert Bare.__doc__ and not written_docstring(Bare)
    assert [name for name in jf.__all__ if not written_docstring(getattr(jf, name))] == []


@pytest.mark.parametrize(("pattern", "home"), [(r"\._spec\b", "model"), (r"jax\._src", "runtime")])
def test_private_parts_are_touched_only_at_home(pattern, home):
    root = Path(jf.__file__).parent
    users = (path for path in root.rglob("*.py") if re.search(pattern, path.read_text("utf-8")))
    assert {path.relative_to(root).parts[0] for path in users} == {home}


def test_only_the_runtime_knows_which_backends_exist():
    root = Path(jf.__file__).parent
    naming = re.compile(r"runtime\.(native|xla)\b|(Native|Jax)Backend|backend(\.name)? [!=]= ['\"]")
    users = (path for path in root.rglob("*.py") if naming.search(path.read_text("utf-8")))
    assert {path.relative_to(root).parts[0] for path in users} == {"runtime"}


def test_import_is_light_and_chooses_float64():
    run = python(
        "import sys, jaxflu, jax; jaxflu.solve, jaxflu.simulate, jaxflu.r0; "
        "print(jax.numpy.ones(1).dtype, {'pandas', 'xarray', 'matplotlib'} & set(sys.modules))"
    )
    assert (run.stdout.strip(), run.stderr) == ("float64 set()", "")


def test_the_users_settings_stand():
    flags = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=7"
    code = "import os, jaxflu, jax; print(jax.numpy.ones(1).dtype, os.environ['XLA_FLAGS'])"
    assert python(code, JAX_ENABLE_X64="0", XLA_FLAGS=flags).stdout.split() == ["float32", flags]


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="JAX 0.12 needs no option")
def test_a_lost_fast_path_is_reported_once():
    run = python("import jax; jax.numpy.ones(1); import jaxflu; jaxflu.solve")
    assert run.stderr.count("JAX started before jaxflu") == 1
