"""`compare_searches`: shares the runs among processes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from importlib import import_module
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from tqdm.auto import tqdm

from sb3_ttpo.choice import name_of
from sb3_ttpo.compare.comparison import Comparison
from sb3_ttpo.compare.worker import Job, run_job
from sb3_ttpo.sim import registry
from sb3_ttpo.strategies import Strategy
from ttpo_core.checks import check_count


def compare_searches(
    env: str | Callable[[], gym.Env],
    steps: int,
    searches: Sequence[str] | Mapping[str, str | Strategy] = ("off", "auto"),
    *,
    seeds: int = 10,
    episodes: int = 20,
    wrappers: Sequence[Callable[[gym.Env], gym.Env]] = (),
    env_kwargs: Mapping[str, Any] | None = None,
    max_episode_steps: int | None = None,
    n_envs: int = 1,
    normalize: bool = False,
    processes: int | None = None,
    progress: bool = True,
    **arguments: Any,
) -> Comparison:
    """Train with each search for the same steps and seeds, and score the policies without search.

    :param env: a Gymnasium id, or a function that builds the env. With ``action_masks``, it gets ``MaskableTTPO``.
        Observations that are tuples are flattened.
    :param steps: of each run, branches included. Choose so few that PPO is still improving.
    :param searches: values of ``search=``, or a dict that names them. The others are compared with the first.
    :param seeds: how many runs each search gets, with seeds from 0
    :param episodes: for each score. They are fresh ones, with sampled actions.
    :param wrappers: for each env, innermost first
    :param env_kwargs: for ``gym.make``, or for the function
    :param max_episode_steps: a time limit for training and scoring. With no limit, scoring stops at 10,000 steps.
    :param normalize: whether to wrap the envs in ``VecNormalize``
    :param processes: how many runs go on at once. By default, one for each core.
    :param progress: whether to show a bar
    :param arguments: for ``TTPO``, the same for all searches. A recurrent ``policy`` gets ``RecurrentTTPO``.
    """
    for name, value, least in [
        ("steps", steps, 1),
        ("seeds", seeds, 2),
        ("episodes", episodes, 1),
        ("n_envs", n_envs, 1),
        ("max_episode_steps", 1 if max_episode_steps is None else max_episode_steps, 1),
    ]:
        check_count(name, value, minimum=least)
    check_count("processes", processes := joblib.cpu_count() if processes is None else processes, minimum=1)
    named = _named(searches)
    if taken := arguments.keys() & {"search", "seed"}:
        raise ValueError(f"{taken.pop()}= would be the same for all runs. Use `searches` and `seeds` instead.")
    make_env = partial(_wrapped, partial(_maker_of(env, max_episode_steps), **env_kwargs or {}), wrappers)
    make_env().close()  # Wrong arguments fail here and now.
    jobs = [
        Job(make_env, steps, seed, n_envs, normalize, episodes, max_episode_steps, arguments | {"search": search})
        for seed in range(seeds)
        for search in named.values()
    ]
    results = _run_all(jobs, min(processes, len(jobs)), progress)
    scores = np.array([list(result.values()) for result in results]).reshape(seeds, len(named), -1)
    return Comparison(np.array(list(results[0])), dict(zip(named, scores.swapaxes(0, 1), strict=True)))


def _named(searches: Sequence[str] | Mapping[str, str | Strategy]) -> dict[str, str | Strategy]:
    pairs = searches.items() if isinstance(searches, Mapping) else [(name_of(each), each) for each in searches]
    named = {str(name): search for name, search in pairs if name_of(search)}
    if len(named) < max(2, len(searches)):
        raise ValueError(f"searches={searches!r} needs two or more, with different names, such as ('off', 'auto').")
    return named


def _wrapped(make_env: Callable[[], gym.Env], wrappers: Sequence[Callable[[gym.Env], gym.Env]]) -> gym.Env:
    return reduce(lambda env, wrapper: wrapper(env), wrappers, make_env())


def _maker_of(env: Any, max_episode_steps: int | None) -> Callable[..., gym.Env]:
    if isinstance(env, str):
        module, _, name = env.rpartition(":")
        if module:
            import_module(module)
        # A worker need not know the id, so it gets the entry.
        return partial(gym.make, gym.registry.get(name, env), max_episode_steps=max_episode_steps)
    if not callable(env):
        raise TypeError(
            f"env={env!r} is one env, and each run needs its own. Pass a function that builds it, or an id."
        )
    return env


def _run_all(jobs: list[Job], processes: int, progress: bool) -> list[dict[int, float]]:
    # With a single job, joblib would train in this process, on all its threads and with its random generators.
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(max(2, processes), return_as="generator", batch_size=1, pre_dispatch=processes)
        runs = parallel(joblib.delayed(run_job)(job, registry.registered()) for job in jobs)
        results = list(tqdm(runs, total=len(jobs), unit="run", disable=not progress))
    for message in list(dict.fromkeys(message for _, messages in results for message in messages))[:3]:
        warnings.warn(f"In one of the runs: {message}")
    return [scores for scores, _ in results]
