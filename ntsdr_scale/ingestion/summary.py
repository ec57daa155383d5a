"""What an ingest tells its user."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import islice

from ntsdr_scale.ingestion.names import is_chosen

PREPROCESSING = ("bandpass", "notch", "resample", "reference", "baseline", "reject")


@dataclass
class IngestSummary:
    """What went into a sample store, and what did not.

    ``str`` gives it in words.

    Attributes
    ----------
    source, store : str
        Their paths or URLs, without any credentials.
    count : int
        Number of samples in the store, including those of earlier runs.
    added : int
        Number of samples that this run added.
    sample_shape : tuple of int
    dtype : str
    label_source : str or None
        Where the labels came from.
    response : {"classes", "continuous"} or None
        None if there are no labels.
    response_reason : str or None
        Why the labels were taken as that kind.
    class_counts : dict
        Number of samples in each class.
    group_count : int or None
    skipped : dict
        The reason for each file or sample that was left out.
    unmatched : list of str
        Names in the label table that match no sample.
    repeated : list of str
        Samples with several rows in the label table, which agree.
    notes : list of str
        Assumptions and conversions.
    doubts : list of str
        The notes that may mean wrong predictions.
    lost : dict
        Number of epochs that were left out, by class and by reason.
    reading : dict
        How the files were read, as the store records it.
    file_notes : list of str
        The notes about the files themselves, rather than their labels. ``predict`` gives these as warnings.
    duplicates : int
        Number of added samples that are exact copies of an earlier added sample.
    duplicates_across : dict
        For "classes", "groups" and "splits": the number of sets of copies that span more than one.
    resumed : int
        Number of files that an interrupted run had already read.
    """

    source: str
    store: str
    count: int = 0
    added: int = 0
    sample_shape: tuple[int, ...] = ()
    dtype: str = ""
    label_source: str | None = None
    response: str | None = None
    response_reason: str | None = None
    class_counts: dict[str, int] = field(default_factory=dict)
    group_count: int | None = None
    skipped: dict[str, str] = field(default_factory=dict)
    unmatched: list[str] = field(default_factory=list)
    repeated: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    lost: dict[str, dict[str, int]] = field(default_factory=dict)
    reading: dict[str, object] = field(default_factory=dict)
    file_notes: list[str] = field(default_factory=list)
    duplicates: int = 0
    duplicates_across: dict[str, int] = field(default_factory=dict)
    resumed: int = 0

    def note(self, text: str) -> None:
        """Add a note, unless it is there already.

        Parameters
        ----------
        text : str
        """
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        """Add a note that must reach even a user who sees no summary.

        Parameters
        ----------
        text : str
        """
        self.note(text)
        if text not in self.doubts:
            self.doubts.append(text)

    def count_lost(self, class_name: str, reason: str, count: int) -> None:
        """Count epochs that were left out.

        Parameters
        ----------
        class_name, reason : str
        count : int
        """
        reasons = self.lost.setdefault(class_name, {})
        reasons[reason] = reasons.get(reason, 0) + count

    def merge(self, other: "IngestSummary") -> None:
        """Add what was noted, skipped and lost in other files.

        Parameters
        ----------
        other : IngestSummary
        """
        for note in other.notes:
            self.note(note)
        for doubt in other.doubts:
            self.doubt(doubt)
        self.skipped |= other.skipped
        for class_name, reasons in other.lost.items():
            for reason, count in reasons.items():
                self.count_lost(class_name, reason, count)

    @contextmanager
    def noting_files(self) -> Iterator[None]:
        """Count the notes that are added in the block among the ``file_notes``."""
        before = len(self.notes)
        yield
        self.file_notes += self.notes[before:]

    def chosen_splits(self, splits: Iterable[str], asked: Sequence[str]) -> set[str]:
        """Choose the splits to keep, and note which were left out, or that several were joined.

        Parameters
        ----------
        splits : iterable of str
            The split of each sample.
        asked : sequence of str
            The splits that were asked for. If it is empty, all are kept.

        Returns
        -------
        chosen : set of str
        """
        found = set(splits)
        present = sorted(found - {""})
        if missing := [word for word in asked if not any(is_chosen(split, [word]) for split in present)]:
            known = f"The splits are: {some(present)}" if present else "No folder, file name or column marks any"
            raise ValueError(f"{self.source} has no split {missing[0]} (--split). {known}.")
        chosen = {split for split in found if not asked or is_chosen(split, asked)}
        if others := sorted(found - chosen):
            self.note(f"Left out, as of another split: {some(split or '(unmarked)' for split in others)}.")
        if not asked and len(present) > 1:
            example = next((split for split in present if is_chosen(split, ["train"])), present[0])
            self.note(f"The splits {some(present)} were put in one store. To take one: --split {example}.")
        return chosen

    def split_hint(self) -> str:
        """Return the note on joined splits, for an error that a split without labels may have caused."""
        return next((f" {note}" for note in self.notes if "--split" in note), "")

    def lost_texts(self) -> list[str]:
        """Say how many epochs each class lost, and why."""
        texts = []
        for name, reasons in sorted(self.lost.items()):
            causes = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())
            texts.append(f"{sum(reasons.values()):,} of {name} ({causes})" if name else causes)
        return texts

    def to_dict(self) -> dict[str, object]:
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
        steps = [f"{name} {_setting_text(self.reading[name])}" for name in PREPROCESSING if name in self.reading]
        lists = {
            "Preprocessing": steps,
            "Classes": [f"{name} ({count:,})" for name, count in self.class_counts.items()],
            "Epochs left out": self.lost_texts(),
            "Skipped": [f"{name} ({reason})" for name, reason in self.skipped.items()],
            "Table names with no sample": self.unmatched,
            "Repeated in the table": self.repeated,
        }
        lines += [f"{title}: {some(names, 20)}" for title, names in lists.items() if names]
        if self.group_count:
            lines.append(f"Groups: {self.group_count:,}")
        if self.resumed:
            lines.append(f"Resumed: an interrupted run had already read {self.resumed:,} files.")
        return "\n".join(lines + self.notes)


def _setting_text(value: object) -> str:
    """Write a setting as its flag takes it."""
    entries = value if isinstance(value, list) else [value]
    return ",".join(
        f"{each:g}" if isinstance(each, float) else "none" if each is None else str(each) for each in entries
    )


def some(names: Iterable[object], limit: int = 10) -> str:
    """List the first few names, and count the rest."""
    remaining = iter(names)
    listed = ", ".join(map(str, islice(remaining, limit)))
    rest = sum(1 for _ in remaining)
    return f"{listed} and {rest:,} more" if rest else listed


def size_text(shape: Iterable[int]) -> str:
    """Write a shape as ``--resize`` takes it: 28x28."""
    return "x".join(str(size) for size in shape)
