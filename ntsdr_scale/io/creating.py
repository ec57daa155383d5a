"""New zarr groups on any local file system."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore


class _DraftStore(LocalStore):
    """zarr claims a new key with a hard link, which FAT and many network disks lack. A draft has only one writer."""

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


def create_group(draft: Path, attributes: Mapping[str, Any] | None = None) -> zarr.Group:
    """Create a group of zarr format 3 at a path from ``staged``."""
    return zarr.create_group(_DraftStore(draft), attributes=dict(attributes or {}), zarr_format=3)
