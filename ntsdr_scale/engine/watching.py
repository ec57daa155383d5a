"""One warning for a whole job whose values lie far from the training ones, whichever task meets them."""

import threading
import warnings
from dataclasses import dataclass, field
from uuid import uuid4

from ntsdr_scale.arrays import Array
from ntsdr_scale.cluster import running_task
from ntsdr_scale.model.origin import ValueRange

_claiming = threading.Lock()


@dataclass(eq=False)
class RangeWatch:
    usual: ValueRange | None
    name: str
    warned: bool = False
    token: str = field(default_factory=lambda: uuid4().hex)

    def check(self, samples: Array, rows: range) -> None:
        if self.warned or self.usual is None or (mismatch := self.usual.mismatch(samples)) is None:
            return
        with _claiming:
            first, self.warned = not self.warned, True
        which = f"sample {rows[0]}" if len(rows) == 1 else f"samples {rows[0]} to {rows[-1]}"
        message = f"The values of {which} of {self.name} {mismatch}"
        if first and running_task() is None:
            warnings.warn(message, stacklevel=2)
        elif first:  # each worker has its own copy of this watch, and its own warnings reach only its log
            import distributed

            if distributed.Lock(f"ntsdr-warning-{self.token}").acquire(timeout=0.05):
                distributed.warn(message)
