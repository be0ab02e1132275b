"""The state file."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from gridshed_agent.core.controller import Memory
from gridshed_agent.core.feeders import Feeder
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.outage import Outage
from gridshed_agent.daemon.store import Store
from gridshed_agent.errors import InputError, JobError

# Every later release must still read this.
VERSION_1 = """{"version": 1, "seq": 500, "events": 4, "blocked": true, "setpoint": {"event_id": 3,
"shed_mw": 10.0, "reserve_mw": -2.5, "alpha": 20.0, "alpha_shed": 55.0,
"base_pd_mw": 100, "base_pg_mw": 150}}"""
MEMORY = Memory(Setpoint(3, 10, -2.5, 20, 55, 100, 150), events=4, blocked=True)


def opened(folder, mode="active"):
    return closing(Store(folder, 7, mode))


def test_version_1_opens(tmp_path):
    (tmp_path / "bus_7.active.json").write_text(VERSION_1)
    with opened(tmp_path) as store:
        assert (store.memory, store.next_seq()) == (MEMORY, 501)


def test_feeders_and_the_outage_come_back_as_they_were_saved(tmp_path):
    setpoint = replace(MEMORY.setpoint, feeders=(Feeder("mill", 4.5, 2),))
    outage = Outage({"pd_mw": 1.5}, {"pd_mw": 2.5}, {"pd_mw": 0.5}, share=0.75, undone=True)
    memory = Memory(setpoint, 4, False, outage, restoration_stopped=True)
    with opened(tmp_path) as store:
        store.save(memory, 0)
    with opened(tmp_path) as store:
        assert store.memory == memory


def test_seq_never_goes_back_however_long_the_agent_ran(tmp_path):
    with opened(tmp_path) as store:
        for second in range(120_000):
            store.save(MEMORY, second)
            last = store.next_seq()
    with opened(tmp_path) as store:
        assert store.memory == MEMORY
        assert store.next_seq() > last


def test_advice_does_not_become_a_setpoint(tmp_path):
    with opened(tmp_path, "advisory") as store:
        store.save(MEMORY, 0)
    with opened(tmp_path) as store:
        assert store.memory == Memory()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (VERSION_1, ""),
        (VERSION_1, "[]"),
        ("}}", ""),
        ('"version": 1', '"version": 2'),
        ("10.0", "NaN"),
        ("10.0", "-1"),
        ("10.0", '"10"'),
        ('"event_id": 3', '"event_id": null'),
        ('"shed_mw": 10.0,', ""),
    ],
    ids=range(9),
)
def test_a_damaged_file_is_unknown_not_zero(tmp_path, old, new):
    (tmp_path / "bus_7.active.json").write_text(VERSION_1.replace(old, new))
    with opened(tmp_path) as store:
        assert store.memory is None
        assert store.next_seq() > 500


def test_a_failed_write_is_flagged_and_tried_again(tmp_path):
    with opened(tmp_path) as store:
        store.path.mkdir()
        store.save(MEMORY, 0)
        assert store.failing
        store.path.rmdir()
        store.save(MEMORY, 2)
        assert not store.failing
        assert json.loads(store.path.read_text())["setpoint"]["shed_mw"] == 10


def test_two_agents_cannot_share_a_state(tmp_path):
    with opened(tmp_path), pytest.raises(JobError, match="another agent"):
        opened(tmp_path)


def test_a_state_dir_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="state_dir"):
        opened(tmp_path / "state")
