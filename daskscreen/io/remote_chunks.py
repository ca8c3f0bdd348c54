"""The chunks that a process has lately read from a bucket, or written to one."""

import threading
from collections import OrderedDict

from daskscreen.io.buckets import Url

CACHE_BYTES = 2**30
# A chunk's address, and the version of its array. What such a pair stands for never changes.
Key = tuple[str, str]


class ChunkCache:
    """Runs of the bytes of chunks. The least recently used go first."""

    def __init__(self) -> None:
        self.runs: OrderedDict[Key, tuple[int, bytes]] = OrderedDict()
        self.size, self.lock = 0, threading.Lock()

    def held(self, key: Key, start: int, end: int) -> memoryview | None:
        with self.lock:
            first, content = self.runs.get(key, (0, b""))
            if not first <= start < end <= first + len(content):
                return None
            self.runs.move_to_end(key)
        return memoryview(content)[start - first : end - first]

    def read(self, key: Key, start: int, end: int) -> memoryview:
        self._keep(key, start, content := Url(key[0]).read_bytes(start, end))
        return memoryview(content)

    def whole(self, key: Key) -> bytes:
        """The bytes of a chunk that is never read in part."""
        with self.lock:
            _, content = self.runs.get(key, (0, b""))
        # Without a start, s3fs would first ask for the size.
        self._keep(key, 0, content := content or Url(key[0]).read_bytes(0))
        return content

    def write(self, key: Key, content: bytes) -> None:
        Url(key[0]).write_bytes(content)
        self._keep(key, 0, content)

    def _keep(self, key: Key, start: int, content: bytes) -> None:
        with self.lock:
            self.size += len(content) - len(self.runs.pop(key, (0, b""))[1])
            self.runs[key] = start, content
            while self.size > CACHE_BYTES:
                self.size -= len(self.runs.popitem(last=False)[1][1])


cache = ChunkCache()
