"""The memory that several processes take together. Adding theirs up counts a library twice."""

import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

_ENTRY_BYTES = 8
_PRESENT_BIT, _FILE_BIT = 63, 61  # of an entry in Linux's /proc/PID/pagemap


def _resident_pages(pid: int) -> Iterator[tuple[object, int]]:
    """Each page's owner, which is a file or else this process, and its number there."""
    with Path(f"/proc/{pid}/pagemap").open("rb", buffering=0) as pagemap:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, access, offset, device, inode, *name = line.split()
            if access.startswith("---") or name == ["[vsyscall]"]:
                continue
            first, end = (int(address, 16) // mmap.PAGESIZE for address in span.split("-"))
            pagemap.seek(first * _ENTRY_BYTES)
            entries = np.frombuffer(pagemap.read((end - first) * _ENTRY_BYTES), np.uint64)
            for index in np.flatnonzero(entries >> np.uint64(_PRESENT_BIT)).tolist():
                if int(entries[index]) >> _FILE_BIT & 1:
                    yield (device, inode), int(offset, 16) // mmap.PAGESIZE + index
                else:
                    yield pid, first + index


def joint_memory_mb(pids: Iterable[int]) -> float:
    """Resident now, with each page of a file counted once."""
    return len({page for pid in pids for page in _resident_pages(pid)}) * mmap.PAGESIZE / 1e6
