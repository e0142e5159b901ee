"""What the proxies share."""

import contextlib
import socket
import threading
from abc import ABC, abstractmethod
from typing import Self

from earmark.demo.broker import HOST


class Relay(ABC):
    """Listens on loopback, and joins each client to another loopback port."""

    def __init__(self, target_port: int) -> None:
        self._target = (HOST, target_port)
        self._server = socket.create_server((HOST, 0))
        self.port = self._server.getsockname()[1]
        self.url = f"mqtt://{HOST}:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._join(near, far)

    @abstractmethod
    def _join(self, near: socket.socket, far: socket.socket) -> None:
        """Start carrying both ways, and return."""

    @abstractmethod
    def cut(self) -> None:
        """End every connection. New ones are still taken."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError), self._server:
            self._server.shutdown(socket.SHUT_RDWR)
        self.cut()
