import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest

ROOT = Path(__file__).parent.parent

# Set before any library is imported; child processes inherit them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.update(
    HF_HUB_DISABLE_TELEMETRY="1",
    DO_NOT_TRACK="1",
    ORT_DISABLE_TELEMETRY="1",
    SDL_VIDEODRIVER="dummy",
    SDL_AUDIODRIVER="dummy",
    MPLBACKEND="agg",
    PYTHONPATH=os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
)


def pytest_addoption(parser):
    parser.addoption("--first-cases", action="store_true", help="run only the first case of each parametrised test")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        firsts, others = {}, []
        for item in items:
            if firsts.setdefault(item.nodeid.partition("[")[0], item) is not item:
                others.append(item)
        config.hook.pytest_deselected(items=others)
        items[:] = firsts.values()


def pytest_runtest_setup(item):
    if "TTPO_TEST_GPU" in os.environ:
        import torch

        if not torch.cuda.is_available():
            pytest.skip("CUDA is not available.")


@pytest.fixture(scope="session")
def installed_wheel(tmp_path_factory):
    """The python of a fresh venv that holds our built wheel. Other packages are borrowed from the running one."""
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"
    for package in ("ttpo_core", "sb3_ttpo", "llm_ttpo"):
        copytree(ROOT / package, source / package, ignore=ignore_patterns("__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source]
    subprocess.run(build, check=True, capture_output=True)

    venv.create(folder / "venv")
    python = folder / "venv" / "bin" / "python"
    # Without --ignore-installed, pip takes the checkout on PYTHONPATH for an installed copy and does nothing.
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--ignore-installed"]
    subprocess.run([*install, *folder.glob("*.whl")], check=True, capture_output=True)
    # A folder named in a .pth file lends its packages but not its own .pth files, so not our editable install.
    (site_packages,) = folder.glob("venv/lib/*/site-packages")
    (site_packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    # PYTHONPATH would put the checkout ahead of the wheel.
    launcher = folder / "python"
    launcher.write_text(f'#!/bin/sh\nunset PYTHONPATH\nexec "{python}" "$@"\n')
    launcher.chmod(0o755)
    where = subprocess.check_output([launcher, "-c", "import ttpo_core; print(ttpo_core.__file__)"], cwd=folder)
    assert Path(where.decode().strip()).is_relative_to(site_packages)
    return launcher
