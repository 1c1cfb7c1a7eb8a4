"""Run tasks on the workers of a Dask cluster, and report if it has no workers."""

import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxprog.errors import InputError, warn

if TYPE_CHECKING:
    from distributed import Client, Future

Tag = TypeVar("Tag")
Outcome = TypeVar("Outcome")

# Dask's configuration may set another wait, as `jaxprog.worker-wait`.
_WORKER_WAIT = "600s"
_POLL_SECONDS, _FETCH_SECONDS = 0.5, 10


class Cluster(Generic[Tag, Outcome]):
    """Tasks on a Dask cluster. A lost worker's tasks run again on others, unless a task has killed too many workers.

    Args:
        work, advice: for messages, what is being run and what to do if it is cut short.
    """

    def __init__(self, client: "Client", work: str, advice: str) -> None:
        import dask

        self._client, self._work, self._advice = client, work, advice
        self._wait_seconds = dask.utils.parse_timedelta(dask.config.get("jaxprog.worker-wait", _WORKER_WAIT))
        self._finished: queue.SimpleQueue = queue.SimpleQueue()
        self._running: dict[Future, Tag] = {}
        self._held: list[Future] = []
        self._empty_since: float | None = None
        self._warned = not client.nthreads()
        if self._warned:
            warn(f"The cluster has no workers yet. The {work} waits up to {self._wait_seconds:g} s for one.")

    def hold(self, thing: object) -> object:
        """Send an object as a task's result, so that each worker unpacks it only once, and Dask can restore it."""
        self._held.append(self._client.submit(partial(_same, thing), pure=False))
        return self._held[-1]

    def start(self, tag: Tag, task: Callable[..., Outcome], held: object, priority: int = 0) -> None:
        future = self._client.submit(task, held, priority=priority, pure=False)
        self._running[future] = tag
        future.add_done_callback(self._finished.put)

    def results(self) -> Iterator[tuple[Tag, Outcome | None]]:
        """Each task's tag and result as it ends, or None if Dask gave it up. More may be started meanwhile."""
        from distributed import KilledWorker

        while self._running:
            future = self._next()
            try:
                if not future.done():
                    raise TimeoutError
                result = future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # The result was lost with its worker, and is being made again.
                future.add_done_callback(self._finished.put)
                continue
            except KilledWorker:
                result = None
            self._empty_since = None
            yield self._running.pop(future), result

    def cancel(self) -> None:
        with suppress(OSError, RuntimeError):
            self._client.cancel([*self._running, *self._held])

    def _next(self) -> "Future":
        while True:
            try:
                return self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._check_workers()

    def _check_workers(self) -> None:
        if self._client.nthreads():
            self._empty_since, self._warned = None, False
            return
        self._empty_since = self._empty_since or time.monotonic()
        waited = time.monotonic() - self._empty_since
        # A worker that Dask restarts is back within seconds.
        if not self._warned and waited >= min(self._wait_seconds / 2, 15):
            warn(
                f"The cluster has no workers left. The {self._work} ends if none comes within {self._wait_seconds:g} s."
            )
            self._warned = True
        if waited >= self._wait_seconds:
            raise InputError(
                f"The cluster has had no workers for {self._wait_seconds:g} s. {self._advice} To wait longer, set"
                " DASK_JAXPROG__WORKER_WAIT, as in 2h."
            )


@contextmanager
def connected(client: object, work: str, advice: str) -> Iterator[Cluster]:
    """Connect with the user's client or scheduler address. Tasks that still run at the end are cancelled."""
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'jaxprog[cluster]'.") from None
    with ExitStack() as stack:
        if isinstance(client, str) and client.strip():
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach a Dask scheduler at {client}: {error}") from None
        if not isinstance(client, distributed.Client):
            raise InputError(f"client must be a Dask Client or a scheduler's address, not {client!r}.")
        cluster: Cluster = Cluster(client, work, advice)
        stack.callback(cluster.cancel)
        try:
            yield cluster
        except (CancelledError, OSError) as error:
            raise InputError(f"The {work} lost its Dask scheduler ({error}). {advice}") from None


def _same(thing: object) -> object:
    return thing
