"""Some rows of a collection, in memory: what every pass hands to its function."""

from dataclasses import dataclass, field

from ntsdr_scale.arrays import Array


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples with the columns that belong to them, all checked. A column that the pass does not read is None."""

    rows: Array  # (n,) each sample's position in the collection
    X: Array  # (n, ...)
    y: Array | None = None  # labels (n,), or numbers (n, n_targets)
    weights: Array | None = None  # (n,)
    groups: Array | None = None  # (n,) labels, as the user gave them
    covariates: dict[str, Array] = field(default_factory=dict)  # (n,) each: numbers or labels
    folds: Array | None = None  # (n,)
    extra: dict[str, Array] = field(default_factory=dict)  # any other columns that the pass was given, unchecked

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Array | slice) -> "Batch":
        """Return the batch of the samples at these positions within it."""

        def select(column: Array | None) -> Array | None:
            return None if column is None else column[index]

        return Batch(
            rows=self.rows[index],
            X=self.X[index],
            y=select(self.y),
            weights=select(self.weights),
            groups=select(self.groups),
            covariates={name: column[index] for name, column in self.covariates.items()},
            folds=select(self.folds),
            extra={name: column[index] for name, column in self.extra.items()},
        )
