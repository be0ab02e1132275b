"""examples/subscriber.py against a real broker and agent, and the setpoint's JSON Schema."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from gridshed_agent.daemon.status import STATES, UNKNOWN
from tests.support.subscriber import SETPOINT_SCHEMA, SETPOINTS
from tests.support.tiny_model import stepped
from tests.support.waiting import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples/subscriber.py"
SETPOINT = "gridshed/7/setpoint"
SOUND = {"schema": 1, "bus": 7, "seq": 5, "ts": 1.0, "valid_until": 6.0, "state": "latched", "event_id": 1}
SOUND |= {"shed_mw": 3.0, "reserve_mw": -1.0, "alpha": 1.0, "alpha_shed": 40.0, "model": "0" * 64}


@contextmanager
def example(log, port):
    with (
        log.open("w") as out,
        subprocess.Popen([sys.executable, EXAMPLE, "7", "--port", str(port)], stdout=out) as process,
    ):
        try:
            yield log.read_text
        finally:
            process.kill()


@pytest.fixture
def said(running, tmp_path, broker):
    return running(example(tmp_path / "example.log", broker.port))


def test_it_follows_an_agent_and_holds_when_that_dies(said, start, feed, subscriber):
    agent = start(valid_for_s=2)
    subscriber.wait(SETPOINT, state="armed")
    wait_for(lambda: "keep 0.00 MW off" in said())
    feed.values = stepped(p=20)
    wait_for(lambda: "keep 10.00 MW off, move generation by +5.00 MW" in said())
    agent.kill()
    wait_for(lambda: said().endswith("what is off stays off\n"))
    assert "keep 0.00" not in said().partition("keep 10.00")[2]


def test_it_ignores_what_is_late_out_of_order_or_malformed(said, subscriber):
    def send(valid_s=600, **fields):
        subscriber.publish(SETPOINT, SOUND | {"valid_until": time.time() + valid_s} | fields)

    wait_for(lambda: send() or "keep 3.00" in said())
    send(seq=4, shed_mw=91)
    send(seq=5, shed_mw=92)
    send(seq=6, shed_mw=93, valid_s=-1)
    send(seq=7, shed_mw=94, bus=8)
    send(seq=8, shed_mw=float("nan"))
    subscriber.publish(SETPOINT, "{oops")
    send(seq=9, shed_mw=4, valid_s=3)
    wait_for(lambda: "alarm" in said())
    send(seq=1, shed_mw=5)  # an agent that lost its state
    wait_for(lambda: "keep 5.00" in said())
    assert [line.split()[1] for line in said().splitlines() if line.startswith("keep")] == [
        "3.00",
        "4.00",
        "5.00",
    ]


def test_the_schema_is_sound_and_knows_every_state():
    Draft202012Validator.check_schema(SETPOINT_SCHEMA)
    SETPOINTS.validate(SOUND)
    assert set(SETPOINT_SCHEMA["properties"]["state"]["enum"]) == set(STATES) - {UNKNOWN}


@pytest.mark.parametrize(
    "change", [{"shed_mw": -1}, {"seq": 1.5}, {"event_id": None}, {"feeders": ["a"]}, {"valid_until": None}]
)
def test_the_schema_refuses(change):
    assert not SETPOINTS.is_valid(SOUND | change)
