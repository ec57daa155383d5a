"""A view of any zarr store in which a failed read is never taken for zeros."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.storage.locations import RetryPolicy, is_refusal
from ntsdr_scale.storage.output import NODE_FILES

METADATA_FILES = (*NODE_FILES, ".zattrs", ".zmetadata")
_NO_SUCH_KEY = "no-such-array/.zarray"


class LostChunkError(OSError, ValueError):
    """A store that had every chunk written lacks one."""


class CheckedStore(Store):
    """Reads ``inner``, and retries a failure. With ``whole``, a missing chunk is an error and not fill values.

    ``witness`` is the key of an array's metadata. A process that cannot see it would find every chunk missing.
    This is no ``WrapperStore``, whose other ways to read would go straight to the inner store.
    """

    supports_writes = supports_deletes = False

    def __init__(
        self, inner: Store, whole: bool = False, witness: str | None = None, policy: RetryPolicy | None = None
    ):
        super().__init__(read_only=True)
        self.inner: Store = inner.inner if isinstance(inner, CheckedStore) else inner
        self.whole = whole
        self.witness = witness
        inherited = inner.policy if isinstance(inner, CheckedStore) else None
        self.policy: RetryPolicy = policy or inherited or RetryPolicy.of(address(self.inner))
        self.policy.waits |= witness is not None  # the array has been opened, so its server exists
        self.refused = False  # whether a 403 was taken for "not found"
        self.remote = not isinstance(self.inner, LocalStore | ZipStore | MemoryStore)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and self.inner == other.inner

    def __repr__(self) -> str:
        return address(self.inner)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if key.endswith(METADATA_FILES):
            return await self._metadata(key, prototype, byte_range)
        value = await self._retried(key, prototype, byte_range, expected=self.whole)
        if value is None and self.witness and await self._retried(self.witness, prototype, None, expected=True) is None:
            raise FileNotFoundError(
                f"This process cannot see {self}. Put the store on a file system or at a URL that every worker reaches."
            )
        if value is None and not self.whole:
            return None
        # zarr reads an empty shard, or an empty part of one, as fill values.
        min_length = byte_range.end - byte_range.start if isinstance(byte_range, RangeByteRequest) else 1
        if value is None or len(value) < min_length:
            raise LostChunkError(
                f"The chunk {key} of {self} is {'missing' if value is None else 'damaged: it is cut short'}. "
                "Restore it from a copy, or write the store again."
            )
        return _asked_part(value, byte_range)

    async def _metadata(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None) -> Buffer | None:
        """zarr asks for files that need not exist, and a bucket that may not be listed refuses those."""
        try:
            return await self._retried(key, prototype, byte_range, expected=False)
        except PermissionError:
            if not self.refused:
                try:
                    await self._retried(_NO_SUCH_KEY, prototype, None, expected=False)
                except PermissionError:
                    self.refused = True
            if not self.refused:
                raise
            return None

    async def _retried(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None, *, expected: bool
    ) -> Buffer | None:
        """Try again after a failure. A remote store may also find an ``expected`` key a moment after "not found"."""
        next_pause = self.policy.pauses(self)
        while True:
            try:
                value = await self.inner.get(key, prototype, byte_range)
                # To read the end of a shard fsspec first asks for its size, and calls any failure "not found".
                if value is None and isinstance(byte_range, SuffixByteRequest):
                    value = await self.inner.get(key, prototype)
            except MemoryError:
                raise
            except Exception as error:  # each file system has its own error types
                pause = next_pause(error)
                if self.remote and is_refusal(error) and (pause is None or key.endswith(METADATA_FILES)):
                    cause = hide_secrets(error) or type(error).__name__
                    raise PermissionError(
                        f"The server refuses {key} of {self}: {cause}. Check your access. Some servers also answer "
                        "so for a file that is not there: then restore it, or read a local copy of the store."
                    ) from None
                if pause is None:
                    raise self.policy.failure(f"read {key} of {self}", error) from None
            else:
                self.policy.waits = True
                if value is not None or not (expected and self.remote) or (pause := next_pause(None)) is None:
                    return value
            await asyncio.sleep(pause)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> "list[Buffer | None]":
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def getsize(self, key: str) -> int:
        return await self.inner.getsize(key)

    async def set(self, key: str, value: Buffer) -> None:
        raise PermissionError(f"{self} was opened for reading.")

    async def delete(self, key: str) -> None:
        raise PermissionError(f"{self} was opened for reading.")

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


def address(store: Store) -> str:
    """Return a store's path or URL, fit to be shown."""
    if not isinstance(store, FsspecStore):
        return hide_secrets(str(store).removeprefix("file://").removeprefix("zip://"))
    url = store.path if "://" in store.path else getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(store.path)
    return hide_secrets(url.removeprefix("file://"))


def _asked_part(value: Buffer, byte_range: ByteRequest | None) -> Buffer:
    """A plain web server answers a request for a range with the whole file."""
    if isinstance(byte_range, RangeByteRequest) and len(value) > byte_range.end - byte_range.start:
        return value[byte_range.start : byte_range.end]
    return value[-byte_range.suffix :] if isinstance(byte_range, SuffixByteRequest) else value
