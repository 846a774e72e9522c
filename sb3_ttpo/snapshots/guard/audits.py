"""Which restores are audited, and how far."""

from sb3_ttpo.snapshots.guard.budget import STEP_WORK
from sb3_ttpo.snapshots.guard.points import Point
from sb3_ttpo.snapshots.guard.recorder import MAX_EVENTS

# A restore is audited while audits have cost less than this share of the env's steps.
SHARE, STOCK_SHARE = 0.05, 0.005
FIRST_STEPS = 200  # on top of that share, at the start of training and after a fault
LATER_WAIT = 4096  # steps at the start of a later `learn` call, so that many short calls cost no more than a long one
STOCK_LENGTH = 32
LAST_LENGTHS = (8, 64)  # before each update: a sixteenth of the rollout, within these limits


class AuditPlan:
    """Wherever a method takes ``steps``, those are all that the env has taken.

    :param is_stock: whether the env has only the libraries' own classes, which our tests cover
    :param is_first: False where an earlier ``learn`` call has had the first audits
    """

    def __init__(self, is_stock: bool, is_first: bool) -> None:
        self.length = STOCK_LENGTH if is_stock else MAX_EVENTS
        self._is_stock, self._share = is_stock, STOCK_SHARE if is_stock else SHARE
        self._spent = -FIRST_STEPS if is_first else LATER_WAIT * self._share
        self.begin_rollout()

    def begin_rollout(self) -> None:
        self._restored: Point | None = None
        self._saved: Point | None = None

    def is_due(self, steps: int) -> bool:
        return self._spent < self._share * steps

    def charge(self, point: Point, replayed_steps: int) -> None:
        """An audit also takes a save, three restores and some looks at the surroundings."""
        self._spent += replayed_steps + 10 + 4 * point.anchor.work / STEP_WORK

    def start_over(self, steps: int) -> None:
        self._spent = min(self._spent, self._share * steps - FIRST_STEPS)

    def note_saved(self, point: Point | None) -> None:
        """Call it once some steps may have followed."""
        if point is not None and point.can_be_audited:
            self._saved = point

    def note_restored(self, point: Point) -> None:
        if point.can_be_audited:
            self._restored = point

    def last_audit(self, rollout_steps: int) -> tuple[Point, int] | None:
        """The state and the length for the audit before an update."""
        point, (shortest, longest) = self._restored or self._saved, LAST_LENGTHS
        return None if point is None or self._is_stock else (point, min(max(rollout_steps // 16, shortest), longest))
