"""How a class is written down in the stored format, apart from the class itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stored:
    """A record type of the format: its name and fields there, and the dataclass that holds it in memory.

    ``fields`` lists the stored names. Where the class calls one otherwise, write ``stored_name=attribute``. So a class
    can move or be renamed with no change to the format. A field that a record lacks takes the class's default.
    """

    name: str
    holder: type
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """Map each stored name to its attribute."""
        return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in self.fields.split()}
