import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "ttpo_core" / "__init__.py").read_text(encoding="utf-8"))[0]

# Each range starts at a release that the tests ran on: docs/index.md says which. constraints.txt has the set that CI
# uses. Where we lean on a library's internals, we check them or its results first, so most have no upper bound.
EXTRAS = {
    "mujoco": ["gymnasium[mujoco]", "mujoco>=3.2"],
    "atari": ["ale-py>=0.10", "opencv-python-headless"],
    "box2d": ["gymnasium[box2d]"],
    "contrib": ["sb3-contrib>=2.4"],
    "zoo": ["rl_zoo3>=2.9", "pyyaml", "requests"],  # rl_zoo3.enjoy needs requests but omits it
    "llm": [
        # The trainer subclasses transformers' and imports helpers from below TRL's top level. Neither has a public
        # stand-in, so a new major release must be tested first.
        "trl>=1.16,<2",
        "transformers>=5.19,<6",
        "accelerate>=1.16",
        "datasets>=5.2",
        "peft>=0.22",
        "math-verify>=0.9,<0.10",  # We work around this release's misreadings. Another may score wrongly.
        "pint>=0.24",  # units in answers
        # Imported directly. The packages above decide their versions.
        *("filelock", "fsspec", "mpmath", "pyarrow", "pyyaml", "sympy", "tokenizers"),
    ],
    "sparse": ["minigrid>=3.1", "gymnasium-robotics>=1.4.2", "dm_control>=1.0.50", "shimmy>=2"],  # rare rewards
    "everyday": ["or-gymnasium", "minatar", "gymnasium-robotics>=1.4.2"],  # further tasks that we measure on
    "plots": ["matplotlib>=3.8"],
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
    *("onnx", "onnxruntime", "onnxscript"),  # for the recipe that exports a policy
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
    "uv",  # checks that every extra resolves
]
EXTRAS["vllm"] = [*EXTRAS["llm"], "trl[vllm]"]

setup(
    name="sb3-ttpo",
    version=VERSION,
    description="Fast PPO that returns to earlier states to find rare rewards, for Stable-Baselines3 and TRL",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.10",
    packages=find_packages(include=["ttpo_core*", "sb3_ttpo*", "llm_ttpo*"]),
    package_data={"": ["py.typed", "*.yml", "*.yaml", "*.html", "*.css", "*.js", "*/*.yml", "*/*.yaml"]},
    install_requires=[
        "stable-baselines3>=2.4",
        "gymnasium>=0.29.1",
        "numpy>=1.26",
        "torch>=2.1",
        "numba>=0.60",
        "scipy>=1.11",  # Numba multiplies matrices with its BLAS
        "cloudpickle>=2.2",
        "joblib>=1.4",
        "threadpoolctl>=3.1",
        "typing-extensions",
        "tqdm",  # with rich, for progress_bar=True
        "rich",
    ],
    extras_require=EXTRAS,
    classifiers=[
        *(f"Programming Language :: Python :: 3.{minor}" for minor in range(10, 14)),
        "Topic :: Scientific/Engineering :: Artificial Intelligence",
        "Typing :: Typed",
    ],
)
