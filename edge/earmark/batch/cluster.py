"""The same tasks on a Dask cluster, whose workers must see the files at the same paths."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from earmark.errors import EarmarkError
from earmark.support.extras import needs_extra

_CONNECT_S = 10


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
        # As a task the models are sent once and, unlike scattered data, outlive any worker.
        shared = client.submit(_same, function, pure=False)
        futures = client.map(_call, tasks, function=shared, pure=False)
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = None
            except (distributed.CancelledError, OSError) as error:
                cause = f"The Dask scheduler at {address} was lost"
                raise EarmarkError(cause, "Run the command again, and it goes on.") from error
            yield indices[future.key], result


def _same(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


def _call(task: Any, function: Callable[[Any], Any]) -> Any:
    return function(task)
