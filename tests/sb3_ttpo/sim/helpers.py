"""The oracle of these tests is a twin: the same env with the same seed, which is never saved or restored."""

import copy

import gymnasium as gym
import numpy as np

from sb3_ttpo.snapshots import SnapshotWrapper, VecSnapshot


def actions_for(space, count, seed=0):
    space = copy.deepcopy(space)
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def vec_actions(venv, count, seed=0):
    flat = actions_for(venv.action_space, count * venv.num_envs, seed)
    return [np.array(flat[i::count]) for i in range(count)]


def bits(value):
    """A value in a form that is equal only if every bit is."""
    if isinstance(value, dict):
        return {key: bits(part) for key, part in value.items()}
    if isinstance(value, (tuple, list)):
        return [bits(part) for part in value]
    return value if isinstance(value, str) else np.asarray(value).tobytes()


def play(env, actions):
    """Everything that an agent would see, resetting as a VecEnv does."""
    seen = []
    for action in actions:
        observation, reward, terminated, truncated, _ = env.step(action)
        seen.append(bits([observation, float(reward), bool(terminated), bool(truncated)]))
        if terminated or truncated:
            seen.append(bits(env.reset()[0]))
    return seen


def row(observations, index):
    return {k: v[index] for k, v in observations.items()} if isinstance(observations, dict) else observations[index]


def vec_step(venv, actions):
    """For each env, all that the step returned except the time."""
    observations, rewards, dones, infos = venv.step(actions)
    seen = []
    for index, info in enumerate(infos):
        episode = {key: value for key, value in info.get("episode", {}).items() if key != "t"}
        extras = [info.get("terminal_observation", 0), info["TimeLimit.truncated"], episode]
        seen.append(bits([row(observations, index), rewards[index], dones[index], *extras]))
    return seen, dones, infos


def assert_detours_change_nothing(make, steps=40, every=7, detour=15, check=True):
    """At every few steps, wander off past a reset and come back. Returns the report and the wrapped env."""
    twin, env = make(), SnapshotWrapper(make())
    actions = actions_for(env.action_space, steps)
    twin.reset(seed=1)
    expected = play(twin, actions)
    env.reset(seed=1)
    report = env.check() if check else None
    seen, first = [], env.save()
    for step in range(0, steps, every):
        here = env.save()
        play(env, actions_for(env.action_space, detour, seed=step + 1))
        env.reset()
        env.restore(here)
        seen += play(env, actions[step : step + every])
    assert seen == expected
    env.restore(first)
    assert play(env, actions) == expected
    return report, env


def assert_vec_detours_change_nothing(make, steps=60, every=9, detour=12):
    """Env 0 takes detours as in training, while env 1 runs on. Returns the infos of env 0's trunk."""
    twin, venv = make(), make()
    try:
        with VecSnapshot(venv) as snapshots:
            twin.reset(), venv.reset()
            snapshots.check()
            trunk_actions, other_actions = vec_actions(venv, steps), vec_actions(venv, steps * (detour + 1), seed=1)
            seen, other_seen, infos, earlier = [], [], [], snapshots.save(0)

            def step(action):
                both, _, step_infos = vec_step(venv, np.array([action, other_actions[len(other_seen)][1]]))
                other_seen.append(both[1])
                return both[0], step_infos[0]

            for number, actions in enumerate(trunk_actions):
                if number % every == every - 1:
                    trunk = snapshots.save(0)
                    snapshots.set_in_branch(0, True)
                    snapshots.restore(0, earlier, rewind_rng=False)
                    for actions_in_branch in other_actions[number : number + detour]:
                        assert "episode" not in step(actions_in_branch[0])[1]
                    snapshots.restore(0, trunk)
                    snapshots.set_in_branch(0, False)
                    earlier = trunk
                outcome, info = step(actions[0])
                seen.append(outcome)
                infos.append(info)
        pairs = [[trunk_actions[i % steps][0], other_actions[i][1]] for i in range(len(other_seen))]
        expected = [vec_step(twin, np.array(pair))[0] for pair in pairs]
        assert seen == [both[0] for both in expected[:steps]]
        assert other_seen == [both[1] for both in expected]
        return infos
    finally:
        twin.close(), venv.close()


class Walk(gym.Env):
    """The base of the custom envs: `advance` moves the state and returns a number that depends on all of it."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    length = 12

    def __init__(self):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Discrete(3)
        self.build()

    def get_action_meanings(self):
        return ["NOOP"]

    def build(self):
        pass

    def begin(self):
        pass

    def advance(self, action):
        return self.position

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.position = 0, int(self.np_random.integers(5))
        self.begin()
        return np.array([self.t, self.position], np.float64), {}

    def step(self, action):
        self.t += 1
        self.position += int(action)
        value = float(self.advance(int(action)))
        return np.array([self.t, value]), value, self.t >= self.length, False, {}


def walk(advance, build=None, begin=None, name="Custom", **members):
    """A subclass of `Walk` from a few functions."""
    members |= {key: value for key, value in {"advance": advance, "build": build, "begin": begin}.items() if value}
    return type(name, (Walk,), members)


class AsDict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(observation=env.observation_space)

    def observation(self, observation):
        return {"observation": observation}
