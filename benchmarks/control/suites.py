"""Which runs each suite holds. Every setting is spelled out, so that a change of TTPO's defaults changes no run."""

from dataclasses import dataclass, field
from typing import Any

from stable_baselines3.common.utils import LinearSchedule

MUJOCO_TASKS = ("Hopper-v4", "Walker2d-v4", "HalfCheetah-v4", "Ant-v4", "Humanoid-v4")
GRID_TASKS = ("Hopper-v4", "Humanoid-v4")
GRID_PENALTIES = tuple(tenths / 10 for tenths in range(11))
GRID_SEARCHES = tuple(range(1, 9))
_GAMES = """
    Alien Amidar Assault Asterix Asteroids Atlantis BankHeist BattleZone BeamRider Berzerk Bowling Boxing Breakout
    Centipede ChopperCommand CrazyClimber Defender DemonAttack DoubleDunk Enduro FishingDerby Freeway Frostbite Gopher
    Gravitar Hero IceHockey Jamesbond Kangaroo Krull KungFuMaster MontezumaRevenge MsPacman NameThisGame Phoenix
    Pitfall Pong PrivateEye Qbert Riverraid RoadRunner Robotank Seaquest Skiing Solaris SpaceInvaders StarGunner Tennis
    TimePilot Tutankham UpNDown Venture VideoPinball WizardOfWor YarsRevenge Zaxxon
"""
ATARI_TASKS = (*(f"{game}NoFrameskip-v4" for game in _GAMES.split()), "ALE/Surround-v5")

_SHARED = {"gamma": 0.99, "gae_lambda": 0.95, "vf_coef": 0.25, "max_grad_norm": 0.5, "normalize_advantage": True}
MUJOCO_PPO = _SHARED | {
    "policy": "MlpPolicy",
    "learning_rate": LinearSchedule(3e-4, 0.0, 1.0),
    "n_steps": 2048,
    "batch_size": 64,
    "n_epochs": 10,
    "clip_range": 0.2,
    "clip_range_vf": 0.2,
    "ent_coef": 0.0,
}
ATARI_PPO = _SHARED | {
    "policy": "CnnPolicy",
    "learning_rate": LinearSchedule(2.5e-4, 0.0, 1.0),
    "n_steps": 128,
    "batch_size": 256,
    "n_epochs": 4,
    "clip_range": 0.1,
    "clip_range_vf": 0.1,
    "ent_coef": 0.01,
}
PAPER_SEARCH = {
    "max_searches": 1,
    "branch_horizon": None,
    "length_penalty": 0.6,
    "backup": "max",
    "search_baseline": "mean",
    "branch_selection": "performance_difference",
    "branch_weighting": True,
    "pessimistic_vf_clip": True,
}
VARIANTS: dict[str, dict[str, Any]] = {
    "ppo": PAPER_SEARCH | {"max_searches": 0},
    "paper": PAPER_SEARCH,
    "random_mean": PAPER_SEARCH | {"backup": "mean", "branch_selection": "random"},
    "guided_mean": PAPER_SEARCH | {"backup": "mean"},
    "guided_max": PAPER_SEARCH,
    "guided_max_unweighted": PAPER_SEARCH | {"branch_weighting": False},
}


@dataclass(frozen=True)
class Run:
    """One training run. ``search`` holds TTPO's own arguments; None means SB3's PPO class."""

    suite: str
    env: str
    variant: str
    seed: int
    steps: int
    search: dict[str, Any] | None = field(compare=False)

    @property
    def key(self) -> tuple[str, ...]:
        return self.suite, self.env, self.variant, str(self.seed), str(self.steps)

    @property
    def is_atari(self) -> bool:
        return self.env in ATARI_TASKS


@dataclass(frozen=True)
class Suite:
    envs: tuple[str, ...]
    variants: dict[str, Any]
    seeds: int
    steps: int = 1_000_000


def grid_variant(length_penalty: float, max_searches: int) -> str:
    return f"xi{length_penalty:.1f}_s{max_searches}"


def _named(*names: str) -> dict[str, Any]:
    return {name: VARIANTS[name] for name in names}


_GRID = {
    grid_variant(penalty, searches): PAPER_SEARCH | {"length_penalty": penalty, "max_searches": searches}
    for penalty in GRID_PENALTIES
    for searches in GRID_SEARCHES
}
SUITES = {
    "paper": Suite(MUJOCO_TASKS, _named("ppo", "paper"), seeds=10),
    "sb3": Suite(("Hopper-v4",), {"sb3_ppo": None}, seeds=5),
    "ablation": Suite(MUJOCO_TASKS, _named("random_mean", "guided_mean", "guided_max_unweighted"), seeds=10),
    "grid": Suite(GRID_TASKS, _GRID, seeds=10),
    "atari": Suite(ATARI_TASKS, _named("ppo", "guided_mean", "guided_max"), seeds=3, steps=10_000_000),
}


def runs_of(
    name: str,
    envs: list[str] | None = None,
    variants: list[str] | None = None,
    seeds: int | None = None,
    steps: int | None = None,
) -> list[Run]:
    """A suite's runs, or part of them. They go seed by seed, so a suite that is cut short is still balanced."""
    suite = SUITES[name]
    for option, chosen, known in (("--envs", envs, suite.envs), ("--variants", variants, suite.variants)):
        if unknown := [item for item in chosen or () if item not in known]:
            raise ValueError(f"{option} {unknown[0]} is not in the suite {name!r}. Choose from: {' '.join(known)}")
    return [
        Run(name, env, variant, seed, steps or suite.steps, suite.variants[variant])
        for seed in range(seeds or suite.seeds)
        for env in envs or suite.envs
        for variant in variants or suite.variants
    ]
