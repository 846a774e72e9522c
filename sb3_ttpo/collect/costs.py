"""How much snapshots may cost, and what the user is told about it."""

from typing import Any

from sb3_ttpo.sim.errors import SnapshotWarning
from sb3_ttpo.sim.host import Edit
from sb3_ttpo.sim.simulator import Simulator
from ttpo_core.advice import advise

# Of PPO's time outside the env, the share that snapshots may take. The fast path saves twice that.
FAST_SHARE, TORCH_SHARE = 0.4, 0.05


def allowance_of(model: Any, extra_share: float) -> float:
    """The work that snapshots may take for each step, in units of about a microsecond. No clock is read.

    :param extra_share: the strategy's ``extra_time``
    """
    parameters = sum(parameter.numel() for parameter in model.policy.parameters())
    batch_size = model.batch_size or model.n_steps * model.n_envs
    ppo_work = 200 / model.n_envs + model.n_epochs * (1600 / batch_size + parameters / 5000)
    share = FAST_SHARE if model.torch_path_reason is None else TORCH_SHARE
    return float(model.snapshot_allowance * (share + extra_share) * ppo_work)


class CostReporter:
    """Says each thing once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def _is_new(self, topic: str) -> bool:
        return topic not in self._said and not self._said.add(topic)  # type: ignore[func-returns-value]

    def end_rollout(self, simulator: Simulator, model: Any) -> dict[str, float]:
        """Returns the figures to log."""
        if not (costs := simulator.end_rollout()):
            return {}
        for host, cost in zip(simulator.stack.hosts, costs, strict=True):
            if cost.lacked is not None and self._is_new(cost.lacked):
                advise(_held_back(cost.lacked, host.costliest(cost.lacked), model), SnapshotWarning)
        figures = {
            "snapshot_seconds": sum(cost.seconds for cost in costs),
            "snapshot_megabytes": sum(cost.peak_bytes for cost in costs) / 2**20,
        }
        replayed = sum(cost.replayed_steps for cost in costs)
        return figures | ({"replayed_steps": replayed} if replayed else {})

    def note_edit(self, edit: Edit) -> None:
        if edit.changed is None:
            why = "a callback reaches into the env, and it takes too long to look for its changes"
        else:
            why = f"{edit.changed} was changed from outside the env. To keep them, name that in `snapshot_ignore`"
        if not edit.was_reset and self._is_new("edit"):
            advise(f"TTPO searches less than it would. It has dropped its saved states, since {why}.", SnapshotWarning)


def _held_back(lacked: str, cause: str, model: Any) -> str:
    if lacked == "memory":
        limit = f"max_snapshot_megabytes={model.max_snapshot_megabytes}"
        return f"TTPO searches less than it would, since its snapshots have reached {limit}: {cause}."
    return (
        f"TTPO searches less than it would, since snapshots of this env take too long: {cause}. To allow them more "
        f"time, raise snapshot_allowance={model.snapshot_allowance}."
    )
