import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
MESSAGE = "error: cannot write to standard output: No space left on device."


@pytest.mark.parametrize("options", [["--json"], []])
@pytest.mark.parametrize("command", ["read", "simulate"])
def test_a_full_device_is_a_plain_error(jaxflu_command, monkeypatch, tmp_path, command, options):
    model = tmp_path / "model.toml"
    model.write_text('horizon = 1\ninitial.x = 1\nequations.x = "-x"\noutcomes.y = "final(x)"\n')
    source = model if command == "simulate" else "boarding-school"
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, error = jaxflu_command(command, source, *options)
    assert status == 2 and MESSAGE in error


@pytest.mark.slow
def test_nothing_follows_the_error_at_exit():
    script = "from jaxflu.cli import main; main()"
    words = [sys.executable, "-c", script, "read", "boarding-school", "--json"]
    with open("/dev/full", "w") as full:
        run = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert run.returncode == 2 and run.stderr.splitlines()[-1].startswith(MESSAGE)
