"""What an env says about its own state always wins, and is checked all the same."""

import copy
import ctypes
import itertools

import pytest

from sb3_ttpo.snapshots import SnapshotError, SnapshotWrapper, check_snapshots, register_snapshot

from .helpers import Walk, assert_detours_change_nothing, play, walk
from .test_python_envs import bump, holding


class Scripted(Walk):
    """A generator as state, and methods that make it again."""

    def begin(self):
        self.script, self.notes = itertools.count(self.position), []

    def advance(self, action):
        self.last = next(self.script)
        self.notes.append(action)
        return self.last + sum(self.notes) + self.np_random.random()


def get_script(env):
    return {"t": env.t, "position": env.position, "next": int(repr(env.script)[6:-1]), "notes": env.notes}


def set_script(env, state):  # neither function copies `notes`
    env.t, env.position, env.notes = state["t"], state["position"], state["notes"]
    env.script = itertools.count(state["next"])


def with_methods(get=get_script, set_=set_script):
    return type("Own", (Scripted,), {"get_snapshot_state": get, "set_snapshot_state": set_})


def test_own_methods_win_over_the_registry():
    cls = with_methods()
    register_snapshot(cls, lambda env: 1 / 0, lambda env, state: None)
    report, _ = assert_detours_change_nothing(cls)
    assert not report.deterministic


def test_an_env_with_own_methods_can_be_checked_before_its_first_reset():
    assert not check_snapshots(with_methods()()).deterministic


def test_the_registry_serves_envs_and_helper_objects():
    cls = type("Foreign", (Scripted,), {})
    assert "replaying its episode" in check_snapshots(cls()).reason
    register_snapshot(cls, get_script, set_script)
    assert "replaying its episode" not in check_snapshots(cls()).reason
    assert_detours_change_nothing(type("Derived", (cls,), {}))

    handle = type("Handle", (ctypes.c_int,), {})
    register_snapshot(handle, lambda obj: obj.value, lambda obj, state: setattr(obj, "value", state))
    assert_detours_change_nothing(holding(handle, lambda self, action: bump(self, action) + self.parts["x"].value))


def test_any_env_can_be_restored_by_replay():
    assert_detours_change_nothing(type("Replayed", (Scripted,), {"snapshot_replay": True}))


def test_own_methods_cannot_rewind_the_stream_in_training():
    def set_with_rng(env, state):
        set_script(env, state)
        env.np_random.bit_generator.state = state["rng"]

    env = SnapshotWrapper(
        with_methods(lambda e: get_script(e) | {"rng": e.np_random.bit_generator.state}, set_with_rng)()
    )
    env.reset(seed=0)
    start, first = env.save(), play(env, [0])
    env.restore(start, rewind_rng=False)
    assert play(env, [0]) != first


def test_incomplete_methods_are_refused():
    without_notes = with_methods(
        lambda e: get_script(e) | {"notes": 0}, lambda e, s: set_script(e, s | {"notes": e.notes})
    )
    with pytest.raises(SnapshotError, match="Its two methods may miss some state"):
        check_snapshots(without_notes())
    with pytest.raises(TypeError, match="but not `set_snapshot_state`"):
        check_snapshots(with_methods(set_=None)())


def test_an_ignored_attribute_goes_on_through_restores():
    def advance(self, action):
        self.total += 1
        return self.total

    env = SnapshotWrapper(walk(advance, lambda self: setattr(self, "total", 0), snapshot_ignore=("total",))())
    env.reset()
    env.check()
    start = env.save()
    env.step(0)
    env.restore(start)
    assert env.step(0)[1] == 2


def test_bad_arguments():
    env, other = SnapshotWrapper(Walk()), SnapshotWrapper(Walk())
    with pytest.raises(ValueError, match="not a snapshot of this env"):
        env.restore(other.save())
    with pytest.raises(TypeError, match="CartPole-v1"):
        check_snapshots("CartPole-v1")
    with pytest.raises(TypeError, match="takes a class"):
        register_snapshot(Walk())
    with pytest.raises(ValueError, match="both"):
        register_snapshot(Walk, get_script)


def test_the_methods_may_pass_a_handle():
    def save(env):
        env.saved.append(copy.deepcopy(get_script(env)))
        return len(env.saved) - 1

    def make():
        env = with_methods(save, lambda env, handle: set_script(env, copy.deepcopy(env.saved[handle])))()
        env.saved = []
        return env

    assert_detours_change_nothing(make)
