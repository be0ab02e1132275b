"""Feeders, restoration and event records, with the agent as a process."""

import json

import pytest

from tests.support.agent_process import run_agent
from tests.support.tiny_model import P, stepped
from tests.support.tiny_site import COMMAND, SETPOINT, STATUS, trip, wait_for_alarm
from tests.support.waiting import wait_for

FEEDERS = [
    {"name": "pumps", "size_mw": 4.5},
    {"name": "mill", "size_mw": 4, "priority": 2},
    {"name": "north", "size_mw": 6, "priority": 2},
    {"name": "hospital", "size_mw": 0.5, "critical": True},
]


def test_feeders_survive_a_kill_and_come_back_in_stages(start, subscriber, feed):
    restore = {"hold_s": 0.5, "stages": 2, "interval_s": 0.3}
    agent = start(
        commands=True,
        max_shed_mw=9,
        feeders=FEEDERS,
        restore=restore,
        timing={"own_action_s": 0.5, "swing_s": 0},
    )
    expected = {"shed_mw": 9, "feeders": ["pumps", "mill"], "feeders_mw": 8.5, "shortfall_mw": 0.5}
    assert expected.items() <= trip(subscriber, feed).items()
    assert wait_for_alarm(subscriber, "shortfall")["restoration"] == "holding"
    assert agent.metric("gridshed_shortfall_watts") == 0.5e6
    agent.kill()
    subscriber.wait(STATUS, online=False)
    mark = subscriber.mark()
    agent.start()
    assert expected.items() <= subscriber.wait(SETPOINT, since=mark).items()

    subscriber.wait(STATUS, since=mark, phase="armed")
    subscriber.publish(COMMAND, "restore")
    wait_for(lambda: "restoration_stopped (the outage still shows)" in agent.log)
    assert {body["shed_mw"] for body in subscriber.bodies(SETPOINT, mark)} == {9}
    subscriber.publish(COMMAND, "force_restore")
    subscriber.wait(SETPOINT, since=mark, shed_mw=4.5, reserve_mw=2.5, feeders=["pumps"])
    subscriber.wait(SETPOINT, since=mark, shed_mw=0, reserve_mw=0, feeders=[], event_id=None)


def test_the_records_of_two_events_replay_to_the_published_setpoints(tmp_path, start, subscriber, feed):
    agent = start(max_shed_mw=14, feeders=FEEDERS, timing={"window_s": 0.6, "own_action_s": 0.5})
    first = trip(subscriber, feed)
    subscriber.wait(STATUS, phase="armed", state="latched")
    feed.values = stepped(p=50)
    second = subscriber.wait(SETPOINT, event_id=2)
    assert (first["shed_mw"], second["shed_mw"], agent.stop()) == (10, 14, 0)
    folder = tmp_path / "state/bus_7.active.events"
    for stem, published in (("000001_act", first), ("000002_act", second)):
        result = run_agent("replay", "--model", tmp_path / "bus_7.onnx", folder / f"{stem}.csv")
        assert (result.returncode, result.stderr) == (0, "")
        replayed = json.loads(result.stdout)
        assert replayed.pop("ts") == pytest.approx(published["ts"], abs=5)
        assert replayed.items() <= published.items()
    record = json.loads((folder / "000002_act.json").read_text())
    assert (record["version"], record["model"], record["decision"]["alpha"]) == (1, second["model"], 30)
    assert (record["pre"][P], record["post"][P], record["setpoint"]["shed_mw"]) == (70, 100, 14)
