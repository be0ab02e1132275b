"""A Dask scheduler that dies, closes or hangs under a run gives one message."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from distributed import secede

from gridshed_agent.errors import JobError
from gridshed_trainer import parallel
from gridshed_trainer.data.generate import generate
from gridshed_trainer.parallel import Workers
from tests.support.studies import small_study

# The scheduler and its worker in one process, which starts sooner than two.
CLUSTER = """
import asyncio, signal
from distributed import Scheduler, Worker

async def serve():
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = await Scheduler(port=0, **local)
    worker = await Worker(scheduler.address, nthreads=1, **local)
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, lambda: loop.create_task(scheduler.close()))
    loop.add_signal_handler(signal.SIGUSR1, lambda: loop.create_task(worker.close()))
    print(scheduler.address, flush=True)
    await asyncio.Event().wait()

asyncio.run(serve())
"""
RUN = """
import os, sys, time
from gridshed_agent.errors import exit_status
from gridshed_trainer.parallel import Workers

def end_the_cluster(ending, _task):
    os.kill(os.getpid(), ending)
    time.sleep(600)

def job():
    list(Workers(1, sys.argv[1]).run(end_the_cluster, int(sys.argv[2]), range(9)))

sys.exit(exit_status("trainer", job))
"""


@pytest.fixture
def cluster(tmp_path):
    options = {"stdout": subprocess.PIPE, "text": True, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], **options) as process:
        try:
            process.address = process.stdout.readline().strip()
            yield process
        finally:
            process.kill()


def test_a_killed_scheduler_is_one_line(cluster):
    command = [sys.executable, "-c", RUN, cluster.address, str(int(signal.SIGKILL))]
    result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert result.stderr.startswith(f"trainer: error: lost the Dask scheduler at {cluster.address}; ")


def test_a_failed_task_the_last_worker_leaving_and_a_hang_are_told_apart(cluster, monkeypatch):
    workers = Workers(1, cluster.address)
    with pytest.raises(FileNotFoundError):
        list(workers.run(lambda _, path: os.stat(path), None, ["absent"]))

    results = workers.run(lambda _, seconds: time.sleep(seconds), None, [0.1] * 1000)
    next(results)
    monkeypatch.setattr(parallel, "_WORKER_TIMEOUT_S", 0)
    cluster.send_signal(signal.SIGUSR1)
    with pytest.raises(JobError, match="has no workers"):
        list(results)

    def hang(_seconds):
        monkeypatch.setattr(parallel, "_ANSWER_TIMEOUT_S", 0.3)
        monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 0.3)
        cluster.send_signal(signal.SIGSTOP)

    # It hangs while the run waits for a worker.
    monkeypatch.setattr(parallel, "_WORKER_TIMEOUT_S", 100)
    monkeypatch.setattr(parallel, "time", SimpleNamespace(monotonic=time.monotonic, sleep=hang))
    with pytest.raises(JobError, match="lost the Dask scheduler"):
        list(workers.run(max, 0, [1]))


def test_a_rerun_keeps_the_chunks_that_came_before_it_closed(cluster, tmp_path):
    class Doomed(Workers):
        """The chunks are solved here and only travel through the cluster, which so imports no solver."""

        def run(self, work, context, tasks):
            def fetch(chunk, place):
                if place:  # never done, and so in flight when the scheduler closes
                    secede()
                    time.sleep(600)
                return chunk

            for place, chunk in super().run(fetch, work(context, tasks[0]), range(len(tasks))):
                yield tasks[place], chunk
                cluster.terminate()

    def chunks():
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("dataset/*/chunk_*.npy")}

    study = small_study(tmp_path, samples=100)
    with pytest.raises(JobError, match="lost the Dask scheduler"):
        generate(study, tmp_path, Doomed(1, cluster.address))
    kept = chunks()
    assert not generate(study, tmp_path, Workers(1)).missing_chunks()
    assert kept
    assert kept.items() < chunks().items()
