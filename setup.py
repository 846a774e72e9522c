import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "ttpo_core" / "__init__.py").read_text(encoding="utf-8"))[0]

# Each range starts at a version that the tests ran on. constraints.txt has the exact set that CI uses.
EXTRAS = {
    "mujoco": ["gymnasium[mujoco]", "mujoco>=4.2,<5"],
    "atari": ["ale-py>=0.12.1,<0.13", "opencv-python-headless>=5.1,<6"],
    "box2d": ["gymnasium[box2d]"],
    "contrib": ["sb3-contrib>=2.9.2,<2.10"],
    "zoo": ["rl_zoo3>=2.9.2,<2.10", "pyyaml", "requests"],  # rl_zoo3.enjoy needs requests but omits it
    "llm": [
        "trl>=1.20,<1.21",
        "transformers>=5.19,<5.28",
        "accelerate>=1.16,<2",
        "datasets>=5.2,<6",
        "peft>=0.22,<0.23",
        "math-verify>=0.9,<0.10",
        # Imported directly. The packages above decide their versions.
        *("filelock", "fsspec", "mpmath", "pyarrow", "pyyaml", "sympy", "tokenizers"),
    ],
    "sparse": ["minigrid>=3.3,<4", "gymnasium-robotics>=1.4.2,<2", "dm_control>=1.0.54,<2"],  # tasks with rare rewards
    "plots": ["matplotlib>=3.11,<4"],
}
EXTRAS["dev"] = [
    *(requirement for requirements in EXTRAS.values() for requirement in requirements),
    "bitsandbytes",
    "build",
    "hypothesis",
    "mkdocs>=1.6,<2",
    "mkdocs-material",
    "mkdocstrings[python]",
    "moviepy",  # with pygame-ce, for the tests of video wrappers
    "mypy",
    "pandas",
    "psutil",
    "pygame-ce",
    "pytest",
    "pytest-xdist",
    "ruff",
    "simpy",
    "seaborn",  # for the zoo's plotting tools
    "setuptools>=77",
    "tensorboard",
]
EXTRAS["vllm"] = [*EXTRAS["llm"], "trl[vllm]"]

setup(
    name="sb3-ttpo",
    version=VERSION,
    description="PPO with tree search (OPTS-TTPO), as a drop-in for Stable-Baselines3 and TRL",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=find_packages(include=["ttpo_core*", "sb3_ttpo*", "llm_ttpo*"]),
    package_data={"": ["py.typed", "*.yml", "*.yaml", "*.html", "*.css", "*.js", "*/*.yml", "*/*.yaml"]},
    install_requires=[
        "stable-baselines3>=2.9.2,<2.10",
        "gymnasium>=1.4,<1.5",
        "numpy>=2.4,<3",
        "torch>=2.13,<3",
        "numba>=0.65",
        "scipy>=1.11",  # Numba multiplies matrices with its BLAS
        "cloudpickle>=3.1,<4",
        "threadpoolctl>=3.8,<4",
        "tqdm",  # with rich, for progress_bar=True
        "rich",
    ],
    extras_require=EXTRAS,
    classifiers=[
        "Programming Language :: Python :: 3.11",
        "Topic :: Scientific/Engineering :: Artificial Intelligence",
        "Typing :: Typed",
    ],
)
