import subprocess
import sys

import pytest

from bench.memory import joint_memory_mb
from earmark.support.process_stats import memory_mb

HOLD = """import mmap, sys
file = open(sys.argv[1])
shared, own = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ), b"x" * 10**7
print(shared.find(own[:1]), flush=True)
sys.stdin.read()
"""


def test_a_file_that_two_processes_map_counts_once_and_their_own_memory_twice(tmp_path):
    (path := tmp_path / "library").write_bytes(bytes(50 * 10**6))
    command = [sys.executable, "-c", HOLD, path]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as one, subprocess.Popen(command, **pipes) as two:
        assert one.stdout.readline() == two.stdout.readline() == b"-1\n"
        alone_mb = joint_memory_mb([one.pid])
        assert alone_mb == pytest.approx(memory_mb(one.pid), abs=1)
        assert alone_mb > 60
        assert 10 < joint_memory_mb([one.pid, two.pid]) - alone_mb < 25
