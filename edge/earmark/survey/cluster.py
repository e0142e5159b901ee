"""The same tasks on a Dask cluster, whose workers must see the files at the same paths."""

import logging
import pkgutil
import queue
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from earmark.errors import EarmarkError
from earmark.support.extras import needs_extra
from earmark.version import VERSION

_log = logging.getLogger(__name__)

_CONNECT_S = 10
_WORKERS_PATIENCE_S = 30
_CHECK_EVERY_S = 1.0
# A machine that lacks Earmark can still run this, since it is of the standard library.
_ASK_VERSION = (pkgutil.resolve_name, "earmark.version:VERSION")


def on_cluster(
    function: Callable[[Any], Any], tasks: Sequence[Any], address: str
) -> Iterator[tuple[int, Any]]:
    """Each task's index and result as it finishes. None for one that kills worker after worker."""
    with needs_extra("cluster", "--scheduler"):
        import distributed
    try:
        client = distributed.Client(address, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise EarmarkError(
            f"Cannot reach a Dask scheduler at {address}",
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT.",
        ) from error
    with client, warnings.catch_warnings(action="ignore"):
        try:
            cluster = _Cluster(client, address)
            cluster.check_workers()
            # As a task the models are sent once and, unlike scattered data, outlive any worker.
            shared = client.submit(_same, function, pure=False)
            futures = client.map(_call, tasks, function=shared, pure=False)
            indices = {future.key: index for index, future in enumerate(futures)}
            for future in cluster.as_finished(futures):
                try:
                    result = future.result()
                except distributed.KilledWorker:
                    result = None
                yield indices[future.key], result
        except (distributed.CancelledError, OSError) as error:
            raise _lost(address) from error


class _Cluster:
    """Watches for what would make Dask wait for ever: no workers, or machines without Earmark."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked: set[str] = set()
        try:
            version = client.run_on_scheduler(*_ASK_VERSION)
        except ImportError as error:
            version = error
        _check_version(f"The Dask scheduler at {address}", version)

    def as_finished(self, futures: Sequence[Any]) -> Iterator[Any]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        left = len(futures)
        while left:
            self.check_workers()
            try:
                future = finished.get(timeout=_CHECK_EVERY_S)
            except queue.Empty:
                continue
            left -= 1
            yield future

    def check_workers(self) -> None:
        """Wait a while if there are none, and ask each new one for its version."""
        if not (workers := self._workers()):
            _log.warning("The Dask scheduler at %s has no workers. Waiting for one.", self._address)
            deadline_s = time.monotonic() + _WORKERS_PATIENCE_S
            while not (workers := self._workers()):
                if time.monotonic() > deadline_s:
                    raise EarmarkError(
                        f"No worker joined {self._address} in {_WORKERS_PATIENCE_S} s",
                        f"Start one with `dask worker {self._address}`, and run the command again.",
                    )
                time.sleep(_CHECK_EVERY_S)
        if new := sorted(workers - self._checked):
            versions = self._client.run(*_ASK_VERSION, workers=new, on_error="return")
            for worker, version in versions.items():
                _check_version(f"The Dask worker at {worker}", version)
            self._checked.update(new)

    def _workers(self) -> set[str]:
        if self._client.status != "running":
            raise _lost(self._address)
        return set(self._client.nthreads())


def _check_version(who: str, answer: object) -> None:
    """Any other error is that of a worker that has just gone, which Dask deals with."""
    fix = f"Install Earmark {VERSION} there with `pip install '.[cluster]'`, and start it again."
    if isinstance(answer, ImportError):
        raise EarmarkError(f"{who} lacks Earmark", fix)
    if isinstance(answer, str) and answer != VERSION:
        raise EarmarkError(f"{who} has Earmark {answer}", fix)


def _lost(address: str) -> EarmarkError:
    cause = f"The Dask scheduler at {address} was lost"
    return EarmarkError(cause, "Run the command again, and it goes on.")


def _same(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


def _call(task: Any, function: Callable[[Any], Any]) -> Any:
    return function(task)
