"""What a run of ``reduce`` has learnt so far."""

from dataclasses import dataclass, replace
from typing import Any

from fxprecond.base.arrays import Array
from fxprecond.model.contents import Lessons
from fxprecond.model.report import Step


@dataclass
class Record:
    """All that a resumed run needs, beside its basis and its factors' points."""

    lessons: Lessons
    history: list[Step]
    spread: Array  # for each output, the factor on the unknown part of its error
    choice: str  # why the projection is the one that it is
    least_size: int = 0  # a model that is extended does not shrink

    def learn(self, **lessons: Any) -> None:
        self.lessons = replace(self.lessons, **lessons)

    def amend(self, **entries: float) -> None:
        """Add to the last step of the history."""
        self.history[-1] = replace(self.history[-1], **entries)  # type: ignore[arg-type]
