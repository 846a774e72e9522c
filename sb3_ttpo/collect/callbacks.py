"""What the loop must know about the callbacks that it was given."""

import dis

from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    ConvertCallback,
    EvalCallback,
    EventCallback,
    ProgressBarCallback,
    StopTrainingOnMaxEpisodes,
)

from sb3_ttpo.compat import is_stock


def with_children(callback: BaseCallback) -> list[BaseCallback]:
    """Empty for what SB3 makes of ``callback=None``."""
    found = [] if type(callback) is ConvertCallback and callback.callback is None else [callback]
    for parent in found:
        held = [getattr(parent, name, None) for name in ("callback", "callback_on_new_best")]
        held += parent.callbacks if isinstance(parent, CallbackList) else []
        found += [child for child in held if isinstance(child, BaseCallback) and child not in found]
    return found


def ignore_steps(callbacks: list[BaseCallback]) -> bool:
    """Whether each only returns True at a step, as one does that is written for the end of a rollout."""

    def ignores_steps(callback: BaseCallback) -> bool:
        names = ("on_step", "update_locals")
        if any(getattr(getattr(callback, name), "__func__", None) is not getattr(BaseCallback, name) for name in names):
            return False
        if isinstance(callback, EventCallback):  # It would not pass the steps on to its child.
            return False
        function = callback.callback if type(callback) is ConvertCallback else callback._on_step
        code = getattr(function, "__code__", None)
        operations = [] if code is None else [op for op in dis.get_instructions(code) if op.opname != "RESUME"]
        returns = [(op.opname, op.argval) for op in operations if op.opname != "RETURN_VALUE"]
        is_list = getattr(function, "__func__", None) is CallbackList._on_step
        return is_list or repr(returns) in ("[('LOAD_CONST', True)]", "[('RETURN_CONST', True)]")

    return all(map(ignores_steps, callbacks))


def are_onlookers(callbacks: list[BaseCallback]) -> bool:
    """Whether all are of SB3's usual ones, which neither read a step's variables nor change the policy."""
    return all(
        is_stock(each, CallbackList, CheckpointCallback, EvalCallback, ProgressBarCallback) for each in callbacks
    )


def count_steps(callbacks: list[BaseCallback], calls: int, timesteps: int) -> None:
    """What so many calls of ``on_step`` would have done to callbacks that `ignore_steps`."""
    for callback in callbacks:
        callback.n_calls, callback.num_timesteps = callback.n_calls + calls, timesteps


def episode_counters(callbacks: list[BaseCallback]) -> list[BaseCallback]:
    """Those of SB3's callbacks that take each of ``dones`` for an episode, and so must not see a branch's."""
    return [each for each in callbacks if isinstance(each, StopTrainingOnMaxEpisodes)]
