"""What a running process costs, from Linux's /proc."""

import re
from pathlib import Path


def with_children(pid: int) -> list[int]:
    """A microphone is recorded by a child process, which costs something too."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [pid, *(int(child) for listed in lists for child in listed.read_text().split())]


def memory_mb(pid: int, peak: bool = False) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    (kibibytes,) = re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)
    return int(kibibytes) * 1024 / 1e6


def cpu_s(pid: int) -> float:
    """Summed over the threads that are alive."""
    stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(stat.read_text().split()[0]) for stat in stats) / 1e9
