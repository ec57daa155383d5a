"""What an ingest tells its user."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass
class IngestSummary:
    """What went into a sample store, and what did not. ``str`` gives it in words and ``to_dict`` for JSON."""

    source: str
    store: str
    count: int = 0  # in the store, earlier samples included
    added: int = 0
    sample_shape: tuple[int, ...] = ()
    dtype: str = ""
    label_source: str | None = None
    response: str | None = None  # "classes" or "continuous"; None without labels
    response_reason: str | None = None
    class_counts: dict[str, int] = field(default_factory=dict)
    group_count: int | None = None
    skipped: dict[str, str] = field(default_factory=dict)  # file or sample -> reason
    unmatched: list[str] = field(default_factory=list)  # names in the table that fit no sample
    repeated: list[str] = field(default_factory=list)  # samples with several rows, which agree
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a note, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def to_dict(self) -> dict[str, Any]:
        """Return every field as plain JSON values."""
        return asdict(self) | {"sample_shape": list(self.sample_shape)}

    def __str__(self) -> str:
        unit = "sample" if self.count == 1 else "samples"
        lines = [f"{self.store}: {self.count:,} {unit} of {size_text(self.sample_shape)}, {self.dtype}"]
        if self.added != self.count:
            lines[0] += f" ({self.added:,} new)"
        if self.response:
            kind = "classes" if self.response == "classes" else "a number (continuous)"
            lines.append(f"Labels from {self.label_source}, taken as {kind}: {self.response_reason}.")
        else:
            lines.append("No labels: enough to transform and predict. To fit, give --labels or a sub-folder a class.")
        lists = {
            "Classes": [f"{name} ({count:,})" for name, count in self.class_counts.items()],
            "Skipped": [f"{name} ({reason})" for name, reason in self.skipped.items()],
            "Table names with no sample": self.unmatched,
            "Repeated in the table": self.repeated,
        }
        lines += [f"{title}: {some(names, 20)}" for title, names in lists.items() if names]
        if self.group_count:
            lines.append(f"Groups: {self.group_count:,}")
        return "\n".join(lines + self.notes)


def some(names: Iterable[object], limit: int = 10) -> str:
    """List the first few names, and count the rest."""
    listed = list(names)
    rest = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(str(name) for name in listed[:limit]) + rest


def size_text(shape: Iterable[int]) -> str:
    """Write a shape as ``--resize`` takes it: 28x28."""
    return "x".join(str(size) for size in shape)
