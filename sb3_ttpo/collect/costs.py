"""How much snapshots may cost, and what the user is told about it."""

import warnings

from sb3_ttpo.sim.errors import SnapshotWarning
from sb3_ttpo.sim.host import Edit
from sb3_ttpo.sim.simulator import Simulator

# Of PPO's time outside the env, the share that snapshots may take. The fast path saves twice that.
FAST_SHARE, TORCH_SHARE = 0.4, 0.05


def ppo_work(n_envs: int, n_epochs: int, batch_size: int, parameters: int) -> float:
    """What SB3's PPO spends on a step outside the env, in units of about a microsecond. No clock is read."""
    return 200 / n_envs + n_epochs * (1600 / batch_size + parameters / 5000)


class CostReporter:
    """Says each thing once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, SnapshotWarning)

    def end_rollout(self, simulator: Simulator, allowance: float, megabytes: float) -> dict[str, float]:
        """Returns the figures to log."""
        if not (costs := simulator.end_rollout()):
            return {}
        limits = {
            "memory": f"its snapshots have reached max_snapshot_megabytes={megabytes}",
            "time": f"snapshots of this env take too long for snapshot_allowance={allowance}",
        }
        for host, (*_, lacked) in zip(simulator.stack.hosts, costs, strict=True):
            if lacked is not None and lacked not in self._said:
                self._say(
                    lacked, f"TTPO searches less than it would, since {limits[lacked]}: {host.costliest(lacked)}."
                )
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
            why = f"{edit.changed} was changed from outside. Evaluate on another env, or name that in `snapshot_ignore`"
        if edit.voided_states:
            self._say("edit", f"TTPO searches less than it would. It has dropped its saved states, since {why}.")

    def note_fallback(self, cause: Exception) -> None:
        self._say("fallback", f"TTPO trains as plain PPO, without search. {cause}")
