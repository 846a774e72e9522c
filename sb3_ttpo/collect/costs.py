"""How much snapshots may cost, and what the user is told about it."""

from collections.abc import Callable
from typing import Any

from sb3_ttpo.snapshots.guard import watched
from sb3_ttpo.snapshots.vec.training import TrainingSnapshots
from ttpo_core.advice import advise

# Of PPO's time outside the env, the share that snapshots may take. The fast path saves twice that.
FAST_SHARE, TORCH_SHARE = 0.4, 0.05


class SnapshotWarning(UserWarning):
    """Search does less than it would, or has changed how it restores the env."""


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
        is_new = topic not in self._said
        self._said.add(topic)
        return is_new

    def end_rollout(
        self, snapshots: TrainingSnapshots, model: Any, announce: Callable[[str], None]
    ) -> dict[str, float]:
        """Returns the figures to log. It audits too, and so may raise `SnapshotError`."""
        if not (costs := snapshots.end_rollout()):
            return {}
        for guard, cost in zip(snapshots.guards, costs, strict=True):
            if cost.lacked is not None and self._is_new(cost.lacked):
                advise(_held_back(cost.lacked, guard.dearest_part(cost.lacked), model), SnapshotWarning)
        if names := [name for cost in costs for name in cost.survivors if self._is_new(name)]:
            announce(
                f"TTPO rolls back what branches do to {', '.join(names)}, though no reset clears that. To keep it, as "
                "for a best-so-far record, list the attribute in the class attribute `snapshot_ignore`"
            )
        if not all(cost.sees_all_edits for cost in costs) and self._is_new("edits"):
            announce(
                f"TTPO keeps a callback's direct changes to the env only in its nearest {watched.MAX_OBJECTS} objects "
                f"and in arrays of up to {watched.MAX_BYTES >> 10} kB. List others in `snapshot_ignore`"
            )
        figures = {
            "snapshot_seconds": sum(cost.seconds for cost in costs),
            "snapshot_megabytes": sum(cost.peak_bytes for cost in costs) / 2**20,
            "audits": sum(cost.audits for cost in costs),
            "audit_steps": sum(cost.audit_steps for cost in costs),
        }
        replayed = sum(cost.replayed_steps for cost in costs)
        return figures | ({"replayed_steps": replayed} if replayed else {})


def _held_back(lacked: str, cause: str, model: Any) -> str:
    if lacked == "memory":
        limit = f"max_snapshot_megabytes={model.max_snapshot_megabytes}"
        return f"TTPO searches less than it would, since its snapshots have reached {limit}: {cause}."
    return (
        f"TTPO searches less than it would, since snapshots of this env take too long: {cause}. To allow them more "
        f"time, raise snapshot_allowance={model.snapshot_allowance}."
    )
