"""The public faces for a single env: `SnapshotWrapper` and `check_snapshots`."""

from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.snapshots.check.env_check import check_env
from sb3_ttpo.snapshots.check.probe import SnapshotReport
from sb3_ttpo.snapshots.env import EnvSnapshot, EnvSnapshots
from sb3_ttpo.snapshots.vec.snapshot import VecSnapshot


class SnapshotWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds `save` and `restore` to an env, for your own planner. Make it the outermost wrapper.

    ```python
    env = SnapshotWrapper(gym.make("Hopper-v5"))
    env.reset()
    env.check()
    start = env.save()
    env.step(env.action_space.sample())
    env.restore(start)
    ```

    :param env: the env, with all its other wrappers
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._snapshots: EnvSnapshots | None = EnvSnapshots(env)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_snapshots": None}  # it knows objects by identity, which a copy does not keep

    @property
    def _own(self) -> EnvSnapshots:
        if self._snapshots is None:
            self._snapshots = EnvSnapshots(self.env)
        return self._snapshots

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, as usual."""
        return self._own.env.reset(seed=seed, options=options)

    @property
    def replayed_steps(self) -> int:
        """Running total of the steps that restores have replayed (Box2D)."""
        return self._own.replayed_steps

    def save(self) -> EnvSnapshot:
        """The present state of the env and its wrappers. Drop the reference to free it."""
        return self._own.save()

    def restore(self, snapshot: EnvSnapshot, *, rewind_rng: bool = True) -> None:
        """Go back to a saved state. Keep the observation of that state yourself.

        :param rewind_rng: also rewind the env's own random generators, so that the same actions give the same
            transitions. Global generators and running normaliser statistics are never rewound
        """
        self._own.restore(snapshot, rewind_rng)

    def set_in_branch(self, in_branch: bool) -> None:
        """While true, the episode statistics and video wrappers inside this one record nothing."""
        self._own.set_in_branch(in_branch)

    def check(self) -> SnapshotReport:
        """Run `check_snapshots`. It also finds the large tables that snapshots can leave out, so call it first."""
        return check_env(self._own)


def check_snapshots(env: gym.Env | VecEnv) -> SnapshotReport:
    """Prove that an env restores exactly, and find out whether its transitions are deterministic.

    It saves, plays on, disturbs the env (past a reset too), restores, replays and compares. The env, its records and
    all random streams end up as they were. Only a Box2D env that was never reset under snapshots is left needing a
    reset.

    :param env: a Gymnasium env or a VecEnv, reset or not
    :raises SnapshotError: naming the layer and, where it can, the attribute that is out of reach
    """
    if isinstance(env, VecEnv):
        with VecSnapshot(env) as snapshots:
            return snapshots.check()
    if not isinstance(env, gym.Env):
        raise TypeError(f"check_snapshots takes a Gymnasium env or a VecEnv, not {env!r}. Build one with `gym.make`.")
    return env.check() if isinstance(env, SnapshotWrapper) else check_env(EnvSnapshots(env))
