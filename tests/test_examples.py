"""The control examples and the snippets of the docs run as they stand."""

import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "printed", "written"),
    [
        ("quick_start.py", "Return without search", ["cartpole.zip"]),
        ("atari.py 1", "mean backup", ["breakout.zip"]),
        ("action_masks.py 1", "First move", []),
        ("job_shop.py --steps 2048 --budget 500", "After search", ["job_shop.png"]),
        ("memory.py --steps 1024", "Right turns with search='auto'", []),
        ("inventory.py --steps 2048", "Profit with search='pairs'", []),
        ("parallel_envs.py 1", "branch_share", ["hopper.zip", "hopper_normalizer.pkl"]),
        ("demo_maze.py --steps 8192", "TTPO leaves the maze", ["demo/maze.png"]),
        ("demo.py --steps 2048", "Return after training", ["demo/model.zip", "demo/demo.png"]),
    ],
)
def test_example(command, printed, written, tmp_path):
    name, *arguments = command.split()
    output = subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], cwd=tmp_path, text=True)
    assert printed in output
    for file in written:
        assert (tmp_path / "runs" / file).stat().st_size > 0


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{name}.md"
            for name in (
                "ttpo",
                "from-ppo",
                "recipes",
                "recurrent",
                "explore",
                "pairs",
                "planner",
                "strategies",
                "when-to-search",
                "snapshots",
                "speed",
                "zoo",
                "core",
            )
        ),
    ],
)
def test_snippets(page, tmp_path):
    snippets = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert snippets
    (tmp_path / "page.py").write_text("\n".join(snippets), encoding="utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        (
            "from sb3_ttpo import *",
            "transformers trl datasets accelerate peft llm_ttpo sb3_contrib rl_zoo3 mujoco ale_py",
        ),
        ("from llm_ttpo import TTPOTrainer", "stable_baselines3 gymnasium sb3_ttpo"),
    ],
)
def test_each_package_imports_without_the_others_dependencies(statement, absent):
    script = f"import sys; sys.modules.update(dict.fromkeys({absent.split()})); {statement}"
    subprocess.run([sys.executable, "-c", script], check=True)
