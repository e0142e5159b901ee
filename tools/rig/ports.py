"""Ports that stay free until a test's server takes them, and while it restarts.

The system gives the ports from 32768 up to any program that asks, so each of pytest's workers goes
round a block of its own below them.
"""

import contextlib
import itertools
import os
import socket

from earmark.demo.broker import HOST

_FIRST, _BLOCKS, _BLOCK_SIZE = 12_000, 10, 2_000
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_turns = itertools.count(os.getpid() * 97)  # so that two runs at once begin apart


def spare_port() -> int:
    while True:
        port = _FIRST + _WORKER % _BLOCKS * _BLOCK_SIZE + next(_turns) % _BLOCK_SIZE
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
