"""The main process's side of `pool_worker`."""

import contextlib
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import CloudpickleWrapper
from stable_baselines3.common.vec_env.util import dict_to_obs

from sb3_ttpo.snapshots.vec.pipes import Pipe
from sb3_ttpo.snapshots.vec.pool_worker import serve
from sb3_ttpo.snapshots.vec.shared_arrays import SharedArrays, unpack_info


class Pool:
    """Starts the workers. ``connections`` and ``processes`` have an entry for each env, as in ``SubprocVecEnv``."""

    def __init__(self, env_fns: Sequence[Callable[[], gym.Env]], n_workers: int, start_method: str | None) -> None:
        usual = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
        context: Any = multiprocessing.get_context(start_method or usual)
        parts = np.array_split(np.arange(len(env_fns)), min(n_workers, len(env_fns)))
        self._shares = [range(part[0], part[-1] + 1) for part in parts]
        self.connections: list[Any] = []
        self.processes: list[Any] = []
        self._step_ends: list[Any] = []
        for share in self._shares:
            ours, theirs = zip(*(context.Pipe() for _ in range(1 + len(share))), strict=True)
            self._step_ends.append(ours[0])
            self.connections += ours[1:]
            inherited = self._step_ends + self.connections if context.get_start_method() == "fork" else []
            arguments = CloudpickleWrapper([env_fns[i] for i in share]), share.start, theirs[0], theirs[1:], inherited
            process = context.Process(target=serve, args=arguments, daemon=True)
            process.start()
            self.processes += [process] * len(share)
            for connection in theirs:
                connection.close()
        self._serial = 0
        self._busy: list[Pipe] = []

    def connect(self, venv: Any, pipes: list[Pipe]) -> tuple[gym.Space, gym.Space]:
        """Set the shared memory up. Returns the spaces of observations and actions."""
        self._pipes = pipes
        self._steps = [Pipe(venv, share.start, end) for share, end in zip(self._shares, self._step_ends, strict=True)]
        pipes[0].send(("get_spaces", None))
        self._observation_space, action_space = spaces = pipes[0].recv()
        descriptor, path = tempfile.mkstemp(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)
        try:
            os.close(descriptor)
            description = path, len(pipes), self._observation_space, action_space
            self._arrays = SharedArrays(*description)
            for pipe in self._steps:
                pipe.send_as_it_is((0, description))
                pipe.receive()
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
        return spaces

    def start_step(self, actions: Any) -> None:
        while self._busy:  # Ctrl-C has abandoned the last step, which may still be using the memory.
            self._reply_of(self._busy[-1])
        self._serial += 1
        shared = self._arrays.actions
        is_shared = type(actions) is np.ndarray and (actions.dtype, actions.shape) == (shared.dtype, shared.shape)
        if is_shared:
            shared[...] = actions
        for share, step_pipe in zip(self._shares, self._steps, strict=True):
            pipes = self._pipes[share.start : share.stop]
            for pipe in pipes:
                pipe.request_frees()
            requests = {pipe.index: pipe.requests for pipe in pipes if pipe.requests}
            step_pipe.send_as_it_is((self._serial, (None if is_shared else [actions[i] for i in share], requests)))
            self._busy.append(step_pipe)
            for index in requests:
                self._pipes[index].requests = []

    def _reply_of(self, pipe: Pipe) -> Any:
        self._busy.remove(pipe)  # If Ctrl-C comes before the reply is read, its number marks it as stale next time.
        while (reply := pipe.receive())[0] != self._serial:
            pass
        return reply[1]

    def finish_step(self, reset_infos: list[Any]) -> Any:
        """:param reset_infos: updated in place"""
        infos = []
        for pipe in self._steps:
            packed, of_resets = self._reply_of(pipe)
            infos += [unpack_info(*each) for each in packed]
            for index, info in of_resets.items():
                reset_infos[index] = info
        arrays = self._arrays
        observations = dict_to_obs(self._observation_space, {key: a.copy() for key, a in arrays.observations.items()})
        return observations, arrays.rewards.copy(), arrays.dones.copy(), infos
