"""The states that training saves. Where saving is dear, most are an earlier snapshot and the steps taken since."""

from dataclasses import dataclass

from sb3_ttpo.snapshots.env import EnvSnapshot
from sb3_ttpo.snapshots.guard.budget import Budget
from sb3_ttpo.snapshots.guard.luck import States
from sb3_ttpo.snapshots.guard.tape import Event, Stretch


@dataclass(eq=False, slots=True)
class Anchor:
    """A snapshot, and what it costs."""

    snapshot: EnvSnapshot
    work: float
    size: int
    budget: Budget
    position: int
    """In its stretch."""

    def __del__(self) -> None:
        if hasattr(self, "budget"):  # Ctrl-C may have come while it was built.
            self.budget.held_bytes -= self.size


@dataclass(eq=False, slots=True)
class Point:
    anchor: Anchor
    stretch: Stretch | None
    position: int
    private_luck: States
    edits: int
    unsaved_edits: int
    edits_at_reset: int
    """Those three are counts of `Edits`: at the time, and when the episode began."""

    @property
    def way_here(self) -> list[Event]:
        """From the anchor."""
        return self.stretch.events[self.anchor.position : self.position] if self.stretch else []

    @property
    def can_be_audited(self) -> bool:
        return self.stretch is not None and self.stretch.is_this_rollout and len(self.stretch.events) > self.position

    def sequel(self, length: int) -> list[Event]:
        """What happened next."""
        return self.stretch.events[self.position : self.position + length] if self.stretch else []
