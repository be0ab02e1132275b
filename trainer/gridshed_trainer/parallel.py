"""Runs many tasks of one job in this process, in local processes or on a Dask cluster."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from gridshed_agent.errors import JobError

Context = TypeVar("Context")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Tasks in flight for each worker: enough to keep it busy, and few enough to keep memory flat.
_BACKLOG = 2
# A pool that breaks this often with no task finished in between is being broken by a task.
_POOL_RESTARTS = 3
_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 120
_ANSWER_TIMEOUT_S = 300  # also for the transfer of one result
_POLL_S = 1.0


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Where work runs: on `count` local processes, or on the Dask cluster of `scheduler`."""

    count: int = field(default_factory=available_cores)
    scheduler: str | None = None

    def run(
        self, work: Callable[[Context, Task], Result], context: Context, tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Yield each task with `work(context, task)`, in any order. The context travels once a worker."""
        if self.scheduler and tasks:
            return _on_dask(self.scheduler, work, context, tasks)
        if min(self.count, len(tasks)) <= 1:
            return ((task, _single_threaded(work, context, task)) for task in tasks)
        return _on_processes(min(self.count, len(tasks)), work, context, tasks)


def _single_threaded(work: Callable[[Context, Task], Result], context: Context, task: Task) -> Result:
    # BLAS threads would fight the other workers, and change the order of sums with the machine.
    with threadpool_limits(1), _interrupt_noted():
        return work(context, task)


@contextmanager
def _interrupt_noted() -> Iterator[None]:
    """Ipopt takes Ctrl-C for a failed solve and Numba for an internal error. Neither result may be kept."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = threading.Event()

    def note(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted.is_set():
            raise KeyboardInterrupt


_context: Any = None


def _start_process(context: object) -> None:
    global _context
    _context = context
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _in_process(work: Callable[[Any, Task], Result], task: Task) -> Result:
    return _single_threaded(work, _context, task)


class _Spawner(SpawnContext):
    """Keeps a pool's processes, because the pool has no call that ends them before Python 3.14."""

    def __init__(self) -> None:
        self._spawned: list[SpawnProcess] = []

    def Process(self, *arguments: Any, **options: Any) -> SpawnProcess:  # type: ignore[override]
        self._spawned.append(process := SpawnProcess(*arguments, **options))
        return process

    def terminate(self) -> None:
        for process in self._spawned:
            if process.pid is not None:
                process.terminate()


def _on_processes(
    count: int, work: Callable[[Context, Task], Result], context: Context, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result]]:
    waiting = deque(tasks)
    breaks = 0
    while waiting:
        running: dict[Future[Result], Task] = {}
        spawner = _Spawner()
        pool = ProcessPoolExecutor(count, spawner, initializer=_start_process, initargs=(context,))
        try:
            while waiting or running:
                while waiting and len(running) < _BACKLOG * count:
                    future = pool.submit(_in_process, work, waiting[0])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    breaks = 0
                    yield running.pop(future), result
        except BrokenProcessPool:
            waiting.extendleft(running.values())
            if (breaks := breaks + 1) > _POOL_RESTARTS:
                raise JobError(
                    "worker processes keep dying; if memory is short, use fewer --workers"
                ) from None
        except BaseException:
            spawner.terminate()
            raise
        finally:
            pool.shutdown(wait=True, cancel_futures=True)


def _on_dask(
    address: str, work: Callable[[Context, Task], Result], context: Context, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result]]:
    from distributed import Client

    with _dask_muted():
        try:
            client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise JobError(f"cannot reach the Dask scheduler at {address}: {error}") from None
        try:
            cluster = _Cluster(client, address)
            # A task, unlike scattered data, is computed again if the worker that held it dies.
            shared = cluster.submit(_Parcel(context).open)
            waiting = deque(tasks)
            running: dict[Any, Task] = {}

            def top_up() -> None:
                for _ in range(min(_BACKLOG * cluster.threads() - len(running), len(waiting))):
                    task = waiting.popleft()
                    running[cluster.submit(_on_worker, work, shared, _Parcel(task))] = task

            top_up()
            while running:
                future = cluster.first_done(running)
                # What has come is handed on first, so that it is kept if the scheduler is lost just now.
                yield running.pop(future), cluster.result(future)
                if waiting:
                    top_up()
        finally:
            with suppress(OSError, CancelledError):
                client.close(_CONNECT_TIMEOUT_S)


@contextmanager
def _dask_muted() -> Iterator[None]:
    """Its client logs a traceback for each broken connection, before we can know of the loss."""
    names = ("distributed", "distributed.client", "tornado", "tornado.application")  # each has a handler
    loggers = [logging.getLogger(name) for name in names]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        for logger, settings in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = settings


class _Cluster:
    """Dask's own calls wait for ever on a scheduler that has closed or hangs. These raise JobError."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._woken = threading.Event()

    def threads(self) -> int:
        """Waits for at least one."""
        end_s = time.monotonic() + _WORKER_TIMEOUT_S
        while not (count := sum(self._call(self._client.nthreads).values())):
            if time.monotonic() > end_s:
                raise JobError(f"the Dask scheduler at {self._address} has no workers")
            time.sleep(_POLL_S)
        return int(count)

    def submit(self, *call: object) -> Any:
        try:
            future = self._client.submit(*call, pure=False)
        except Exception:
            self._require_connection()  # what Dask raises then differs from release to release
            raise
        future.add_done_callback(lambda _: self._woken.set())
        return future

    def first_done(self, futures: Collection[Any]) -> Any:
        while True:
            self._woken.clear()
            if (done := next((future for future in futures if future.done()), None)) is not None:
                return done
            if not self._woken.wait(_POLL_S):
                self.threads()

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        if future.status != "error":
            return self._call(self._client.gather, future)
        try:
            return future.result()  # raises the task's own error, which is no loss of the scheduler
        except KilledWorker as error:
            raise JobError(f"Dask workers keep dying: {error}") from None
        except CancelledError:
            raise self._lost() from None

    def _call(self, method: Callable[..., Any], *arguments: object) -> Any:
        async def call() -> Any:
            return await method(*arguments, asynchronous=True)

        self._require_connection()
        end_s = time.monotonic() + _ANSWER_TIMEOUT_S
        answer = asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)
        try:
            while not wait([answer], _POLL_S).done and not answer.cancelled():
                self._require_connection()
                if time.monotonic() > end_s:
                    raise self._lost()
            return answer.result()
        except (OSError, CancelledError):
            raise self._lost() from None
        except Exception:
            self._require_connection()
            raise
        finally:
            answer.cancel()

    def _require_connection(self) -> None:
        stream = self._client.scheduler_comm
        if self._client.status != "running" or stream is None or stream.closed():
            raise self._lost() from None

    def _lost(self) -> JobError:
        advice = "once it is back, run the same command again, which keeps the samples already stored"
        return JobError(f"lost the Dask scheduler at {self._address}; {advice}")


class _Parcel:
    """Dask takes apart tuples and dataclasses in search of futures; this it passes on whole."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _on_worker(work: Callable[[Context, Any], Result], context: Context, task: _Parcel) -> Result:
    return _single_threaded(work, context, task.open())
