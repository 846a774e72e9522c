"""What the loop must know about the callbacks that it was given."""

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback, StopTrainingOnMaxEpisodes


def with_children(callback: BaseCallback) -> list[BaseCallback]:
    """Empty for what SB3 makes of ``callback=None``."""
    found = [] if type(callback) is ConvertCallback and callback.callback is None else [callback]
    for parent in found:
        held = [getattr(parent, name, None) for name in ("callback", "callback_on_new_best")]
        held += parent.callbacks if isinstance(parent, CallbackList) else []
        found += [child for child in held if isinstance(child, BaseCallback) and child not in found]
    return found


def episode_counters(callbacks: list[BaseCallback]) -> list[BaseCallback]:
    """Those of SB3's callbacks that take each of ``dones`` for an episode, and so must not see a branch's."""
    return [each for each in callbacks if isinstance(each, StopTrainingOnMaxEpisodes)]
