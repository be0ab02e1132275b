"""Local worker processes end with the job."""

import time

import pytest

from gridshed_trainer.parallel import Workers
from tests.support.waiting import wait_for


def fail_or_linger(folder, task):
    if task == "fail":
        wait_for((folder / "began").exists)
        raise ValueError("a task failed")
    (folder / "began").touch()
    time.sleep(60)
    (folder / "finished").touch()


def test_a_failed_task_ends_the_one_that_runs_beside_it(tmp_path):
    with pytest.raises(ValueError, match="a task failed"):
        list(Workers(2).run(fail_or_linger, tmp_path, ["linger", "fail"]))
    assert [path.name for path in tmp_path.iterdir()] == ["began"]
