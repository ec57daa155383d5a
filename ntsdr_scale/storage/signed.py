"""HTTP for a URL with a query, such as a signature or a token. Importing this needs the ``http`` extra."""

from typing import Any

from fsspec.implementations.http import HTTPFileSystem
from yarl import URL


class SignedFileSystem(HTTPFileSystem):
    """Puts ``query`` after the path of every request, exactly as it was signed."""

    def __init__(self, query: str, **options: Any):
        super().__init__(**options)
        self.query = query

    def encode_url(self, url: str) -> URL:
        return URL(f"{super().encode_url(url)}?{self.query}", encoded=True)
