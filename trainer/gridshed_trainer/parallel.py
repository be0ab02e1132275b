"""Runs many tasks of one job in this process, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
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


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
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


def _on_processes(
    count: int, work: Callable[[Context, Task], Result], context: Context, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result]]:
    waiting = deque(tasks)
    breaks = 0
    while waiting:
        running: dict[Future[Result], Task] = {}
        spawn = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(count, spawn, initializer=_start_process, initargs=(context,))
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
            for process in pool._processes.values():  # no public call ends them before Python 3.14
                process.terminate()
            raise
        finally:
            pool.shutdown(wait=True, cancel_futures=True)


def _on_dask(
    address: str, work: Callable[[Context, Task], Result], context: Context, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result]]:
    from distributed import Client, KilledWorker, as_completed

    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JobError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise JobError(f"the Dask scheduler at {address} has no workers") from None
        # A task, unlike scattered data, is computed again if the worker that held it dies.
        shared = client.submit(_Parcel(context).open, pure=False)
        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        finished = as_completed(loop=client.loop)

        def top_up() -> None:
            room = _BACKLOG * max(sum(client.nthreads().values()), 1) - len(running)
            for task in islice(waiting, max(room, 0)):
                future = client.submit(_on_worker, work, shared, _Parcel(task), pure=False)
                running[future] = task
                finished.add(future)

        top_up()
        for future in finished:
            try:
                result = future.result()
            except KilledWorker as error:
                raise JobError(f"Dask workers keep dying: {error}") from None
            task = running.pop(future)
            top_up()
            yield task, result


class _Parcel:
    """Dask takes apart tuples and dataclasses in search of futures; this it passes on whole."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _on_worker(work: Callable[[Context, Any], Result], context: Context, task: _Parcel) -> Result:
    return _single_threaded(work, context, task.open())
