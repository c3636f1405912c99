import os
import subprocess
import sys

import jax
import pytest

import jaxflu as jf


def python(code, **settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    words = [sys.executable, "-c", code]
    return subprocess.run(
        words, env=inherited | settings, capture_output=True, text=True, check=True
    )


def test_every_public_name_is_documented():
    assert all(getattr(jf, name).__doc__ for name in jf.__all__)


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
