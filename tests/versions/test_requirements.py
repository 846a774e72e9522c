"""What setup.py asks for has been tested, and can be installed."""

import runpy
import subprocess
import sys

import pytest
from packaging.requirements import Requirement

from tests.conftest import ROOT


@pytest.fixture
def declared(monkeypatch):
    """The arguments of setup.py's call."""
    arguments = {}
    monkeypatch.setattr("setuptools.setup", arguments.update)
    runpy.run_path(str(ROOT / "setup.py"))
    return arguments


def test_each_lower_bound_for_control_is_the_release_that_the_oldest_set_has(declared):
    extras = [each for name in ("mujoco", "atari", "contrib", "plots") for each in declared["extras_require"][name]]
    wanted = map(Requirement, declared["install_requires"] + extras)
    bounds = {each.name: each.specifier for each in wanted if each.specifier}
    lines = (ROOT / "tests/versions/oldest.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    assert set(bounds) == set(pins)
    for name, pin in pins.items():
        (bound,) = bounds[name]
        assert bound.operator == ">=" and bound.contains(pin)
        assert pin.split(".")[:2] == bound.version.split(".")[:2], name


@pytest.mark.slow
@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13"])
def test_each_extra_resolves(declared, python, tmp_path):
    """uv reads only the packages' metadata. Extras that resolve together also resolve alone."""
    extras = declared["extras_require"]
    control = [each for name in extras.keys() - {"llm", "vllm", "dev"} for each in extras[name]]
    assert {*control, *extras["llm"]} <= set(extras["dev"])
    # TRL needs Python 3.11.
    for wanted in [control] if python == "3.10" else [extras["dev"], extras["vllm"]]:
        (tmp_path / "wanted.in").write_text("\n".join(declared["install_requires"] + wanted))
        options = ["--python-version", python, "--python", sys.executable, "--no-python-downloads"]
        command = [sys.executable, "-m", "uv", "pip", "compile", "wanted.in", *options]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert ("\nvllm==" in result.stdout) == (wanted is extras["vllm"])
