"""A process that runs several envs. Each has a pipe for ``SubprocVecEnv``'s messages, and steps have another."""

import pickle
import selectors
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.vec_env.patch_gym import _patch_env

from sb3_ttpo.snapshots.vec.shared_arrays import SharedArrays, pack_info
from sb3_ttpo.snapshots.vec.worker import Loaded, Server


def _has_attribute(env: gym.Env, name: str) -> bool:
    try:
        env.get_wrapper_attr(name)
    except AttributeError:
        return False
    return True


_ANSWERS: dict[str, Callable[[Any, Any], Any]] = {
    "reset": lambda env, data: env.reset(seed=data[0], **({"options": data[1]} if data[1] else {})),
    "render": lambda env, _: env.render(),
    "get_spaces": lambda env, _: (env.observation_space, env.action_space),
    "env_method": lambda env, data: env.get_wrapper_attr(data[0])(*data[1], **data[2]),
    "get_attr": lambda env, name: env.get_wrapper_attr(name),
    "has_attr": _has_attribute,
    "set_attr": lambda env, data: setattr(env, *data),
    "is_wrapped": is_wrapped,
}


def serve(env_fns: Any, first: int, steps: Any, connections: Sequence[Any], others: Sequence[Any]) -> None:
    """Run until all envs are closed, or the main process is gone.

    :param env_fns: in a ``CloudpickleWrapper``
    :param first: the index of the first of them in the VecEnv
    :param others: the main process's ends of the pipes, which a fork inherits
    """
    for connection in others:
        connection.close()
    envs, servers = [_patch_env(make()) for make in env_fns.var], list[Server]()
    selector = selectors.DefaultSelector()
    selector.register(steps, selectors.EVENT_READ, -1)
    for number, (env, connection) in enumerate(zip(envs, connections, strict=True)):
        Server(env, servers)
        selector.register(connection, selectors.EVENT_READ, number)
    arrays: Any = None
    try:
        while len(selector.get_map()) > 1:
            number = min(key.data for key, _ in selector.select())  # A step that Ctrl-C has abandoned came first.
            if number < 0:
                serial, data = pickle.loads(steps.recv_bytes())
                arrays = arrays or SharedArrays(*data)
                steps.send_bytes(pickle.dumps((serial, _step(envs, first, arrays, *data) if serial else None)))
                continue
            command, data = connections[number].recv()
            if command == "close":
                selector.unregister(connections[number])
                envs[number].close()
            else:
                connections[number].send(_ANSWERS[command](envs[number], data))
    except (EOFError, ConnectionError):
        if not steps.poll():  # The main process is still there, so the error is an env's own.
            raise


def _step(envs: Sequence[gym.Env], first: int, arrays: SharedArrays, actions: Any, requests: dict[int, Any]) -> Any:
    """Returns the packed infos, and the infos of resets by env."""
    actions = arrays.actions[first : first + len(envs)].copy() if actions is None else actions
    infos, reset_infos = [], {}
    for index, (env, action) in enumerate(zip(envs, actions, strict=True), first):
        observation, reward, terminated, truncated, info = env.step(
            Loaded(requests[index], action) if index in requests else action
        )
        arrays.rewards[index], arrays.dones[index] = reward, terminated or truncated
        info["TimeLimit.truncated"] = truncated and not terminated
        if terminated or truncated:
            info["terminal_observation"] = observation
            observation, reset_infos[index] = env.reset()
        for key, part in arrays.observations.items():
            part[index] = observation if key is None else observation[key]
        infos.append(pack_info(info))
    return infos, reset_infos
