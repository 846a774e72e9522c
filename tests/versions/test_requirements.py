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
    bounds = {each.name: each.specifier for each in map(Requirement, declared["install_requires"] + extras)}
    lines = (ROOT / "tests/versions/oldest.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    assert {name for name, bound in bounds.items() if bound} == set(pins)
    for name, pin in pins.items():
        (bound,) = bounds[name]
        assert bound.operator == ">=" and bound.contains(pin)
        assert pin.split(".")[:2] == bound.version.split(".")[:2], name


@pytest.mark.slow
@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13"])
def test_each_extra_resolves(declared, python, tmp_path):
    """uv reads only the packages' metadata. Extras that resolve together also resolve alone."""
    extras = declared["extras_require"]
    assert all(set(extras[name]) <= set(extras["dev"]) for name in set(extras) - {"vllm"})
    for name in ("dev", "vllm"):
        (tmp_path / "wanted.in").write_text("\n".join(declared["install_requires"] + extras[name]))
        command = [sys.executable, "-m", "uv", "pip", "compile", "wanted.in", "--python-version", python]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert name == "dev" or "\nvllm==" in result.stdout
