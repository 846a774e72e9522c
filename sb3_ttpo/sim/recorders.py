"""Keeps branches out of episode statistics and videos.

A statistics wrapper still runs in a branch, since a subclass may change what passes through it, but it writes to
scratch records. A video wrapper is bypassed.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RecordEpisodeStatistics, RecordVideo, RenderCollection
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecVideoRecorder
from stable_baselines3.common.vec_env.base_vec_env import tile_images

from sb3_ttpo.sim.hooks import Hook

_BYPASSED = (RecordVideo, RenderCollection)
RECORDERS = (Monitor, RecordEpisodeStatistics, *_BYPASSED)
_MUTED = object()


def _with_attributes(owner: Any, scratch: dict[str, Any], call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    attributes = vars(owner)
    real = {name: attributes[name] for name in scratch}
    try:  # With `finally`, Ctrl-C could come just as that clause begins, and the scratch records would stay.
        attributes.update(scratch)
        result = call(*args, **kwargs)
        attributes.update(real)
    except BaseException:
        attributes.update(real)
        raise
    return result


def _unrecorded_step(layer: Any, scratch: dict[str, Any], key: str, step: Any, action: Any) -> Any:
    result = _with_attributes(layer, scratch, step, action)
    if result[2] or result[3]:
        result[4].pop(key, None)
    return result


def _step_past(monitor: Monitor, step: Any, action: Any) -> Any:
    """What an unchanged ``Monitor`` does in a branch, at a fraction of the cost: it keeps its running episode."""
    result = monitor.env.step(action)
    monitor.rewards.append(float(result[1]))
    monitor.needs_reset = bool(result[2] or result[3])
    return result


def first_stepped_layer(layers: Sequence[gym.Env]) -> gym.Env:
    """The outermost layer whose ``step`` and ``reset`` are called in a branch too."""
    return next(layer for layer in layers if type(layer) is not Monitor and not isinstance(layer, _BYPASSED))


def mute(layer: Any) -> None:
    """Stop one of the `RECORDERS` from recording, until `unmute`."""
    scratch: dict[str, Any]
    if isinstance(layer, Monitor):
        scratch = {"episode_returns": [], "episode_lengths": [], "episode_times": []}
        scratch |= {"results_writer": None, "total_steps": layer.total_steps}
        is_unchanged = type(layer) is Monitor and "step" not in vars(layer)
        step = partial(_step_past, layer) if is_unchanged else partial(_unrecorded_step, layer, scratch, "episode")
        Hook(layer, "step", step, _MUTED)
        Hook(layer, "reset", partial(_with_attributes, layer, {"allow_early_resets": True}), _MUTED)
    elif isinstance(layer, RecordEpisodeStatistics):
        scratch = {name: deque(maxlen=1) for name in vars(layer) if name.endswith("_queue")}
        scratch["episode_count"] = layer.episode_count
        key = getattr(layer, "_stats_key", "episode")  # Gymnasium 0.29 offers no other.
        Hook(layer, "step", partial(_unrecorded_step, layer, scratch, key), _MUTED)
    else:
        Hook(layer, "step", lambda _, action: layer.env.step(action), _MUTED)
        Hook(layer, "reset", lambda _, **kwargs: layer.env.reset(**kwargs), _MUTED)


def unmute(layers: Sequence[Any]) -> None:
    """Let the layers of an env or a VecEnv record again."""
    Hook.remove_all(layers, _MUTED)


class _StandIn:
    """Takes the place of the VecEnv under a recorder for one call, with some of its methods replaced."""

    def __init__(self, venv: VecEnv, **methods: Callable[..., Any]) -> None:
        self._venv = venv
        vars(self).update(methods)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._venv, name)


def _monitor_trunks(monitor: VecMonitor, in_branch: np.ndarray, step_wait: Any) -> Any:
    observations, rewards, dones, infos = monitor.venv.step_wait()
    venv = _StandIn(monitor.venv, step_wait=lambda: (observations, rewards, dones & ~in_branch, infos))
    observations, rewards, _, infos = _with_attributes(monitor, {"venv": venv}, step_wait)
    monitor.episode_returns[dones & in_branch] = 0
    monitor.episode_lengths[dones & in_branch] = 0
    return observations, rewards, dones, infos


class _TrunkVideo:
    """A VecEnv's video tiles all its envs. That of an env in a branch is frozen; if all are, no frame is added."""

    def __init__(self, recorder: VecVideoRecorder, in_branch: np.ndarray) -> None:
        self.recorder = recorder
        self.in_branch = in_branch

    def call(self, name: str, method: Any) -> Any:
        if self.in_branch.all():
            return getattr(self.recorder.venv, name)()
        return _with_attributes(self.recorder, {"env": _StandIn(self.recorder.env, render=self._render)}, method)

    def _render(self) -> np.ndarray:
        images: list[Any] = list(self.recorder.venv.get_images())
        pairs = list(zip(images, self.in_branch, strict=True))
        frame = tile_images([image * (not hidden) for image, hidden in pairs])
        if self.recorder.recorded_frames:
            frame += self.recorder.recorded_frames[-1] * tile_images([np.full_like(*pair) for pair in pairs])
        return frame


def mute_vectorized(layers: Sequence[VecEnv], in_branch: np.ndarray) -> None:
    """Stop the recorders among ``layers`` for the envs that ``in_branch`` marks at the time of each step."""
    for layer in layers:
        if isinstance(layer, VecMonitor):
            Hook(layer, "step_wait", partial(_monitor_trunks, layer, in_branch), _MUTED)
        elif isinstance(layer, VecVideoRecorder):
            video = _TrunkVideo(layer, in_branch)
            for name in ("step_wait", "reset"):
                Hook(layer, name, partial(video.call, name), _MUTED)
