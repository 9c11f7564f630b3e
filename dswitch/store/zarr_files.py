"""The adapter through which Zarr reads and writes, so that every file passes dswitch's checks."""

import asyncio
from abc import abstractmethod
from collections.abc import AsyncIterator, Iterable

import zarr.abc.store
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype


class ZarrFiles(zarr.abc.store.Store):
    """A Zarr store of whole files. It lists nothing, since the arrays' metadata is known beforehand."""

    supports_writes = True
    supports_deletes = False
    supports_listing = False

    @abstractmethod
    def read_file(self, key: str) -> bytes | None:
        """The file's content, or None if there should be no such file. Damage raises."""

    def write_file(self, key: str, data: memoryview) -> None:
        raise PermissionError(f"{key} is in a finished result, which dswitch opens only for reading")

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread(self.read_file, key)
        return None if data is None else prototype.buffer.from_bytes(data[_as_slice(byte_range)])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.read_file, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.write_file, key, value.as_numpy_array().data)

    async def delete(self, key: str) -> None:
        raise NotImplementedError("dswitch deletes chunks itself")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list_prefix(prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("dswitch opens a store by its consolidated metadata")


def _as_slice(request: ByteRequest | None) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, zarr.abc.store.RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, zarr.abc.store.OffsetByteRequest):
        return slice(request.offset, None)
    return slice(-request.suffix, None)
