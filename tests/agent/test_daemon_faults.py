"""Faults of the data and of the host. None may start a shed, drop a latched one or end the agent."""

import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.agent_process import AGENT
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, SIGMA, P, stepped
from tests.support.tiny_site import COMMAND, MEASUREMENTS, SETPOINT, STATUS, trip, wait_for_alarm
from tests.support.waiting import wait_for

# The agent, with a wall clock of its own that SIGUSR1 sets an hour back and SIGUSR2 an hour on.
_WITH_OWN_CLOCK = """
import signal, sys, time
real, steps = time.time, []
time.time = lambda: real() + sum(steps)
signal.signal(signal.SIGUSR1, lambda *_: steps.append(-3600))
signal.signal(signal.SIGUSR2, lambda *_: steps.append(3600))
from gridshed_agent.cli import main
sys.exit(main())
"""


class Noisy(dict):
    """For a Feed: every read of a value has fresh noise, unless the signal is stuck."""

    def __init__(self, values):
        super().__init__(values)
        self.stuck, self._last, self._random = set(), {}, np.random.default_rng(0)

    def __iter__(self):  # makes ** go through __getitem__
        return super().__iter__()

    def __getitem__(self, name):
        if name not in self.stuck:
            self._last[name] = self.get(name) + self._random.normal(0, SIGMA[list(QUIET).index(name)])
        return self._last[name]


def sheds(subscriber, since):
    return {body["shed_mw"] for body in subscriber.bodies(SETPOINT, since)}


def test_frozen_and_all_zero_data(running, start, subscriber):
    agent, values = start(), Noisy(QUIET)
    feed = running(Feed(subscriber, MEASUREMENTS, values))
    subscriber.wait(SETPOINT, state="armed")
    values.update(stepped(p=20))
    shed_mw = subscriber.wait(SETPOINT, state="latched")["shed_mw"]
    mark = subscriber.mark()
    subscriber.wait(STATUS, since=mark, phase="armed")
    values.stuck.add("qd_mvar")
    wait_for_alarm(subscriber, "frozen_signal", mark)
    values[P] += 20
    subscriber.wait(STATUS, since=mark, phase="waiting")
    assert "frozen_signal (qd_mvar)" in agent.log
    again = subscriber.mark()
    values.stuck.clear()
    assert "frozen_signal" not in subscriber.wait(STATUS, since=again, phase="armed")["alarms"]
    again = subscriber.mark()
    feed.values = dict.fromkeys(QUIET, 0)
    assert "implausible_signal" in subscriber.wait(STATUS, since=again, phase="waiting")["alarms"]
    assert sheds(subscriber, mark) == {shed_mw}


def test_a_step_of_the_wall_clock(running, start, subscriber, feed):
    source = {"type": "mqtt", "topic": MEASUREMENTS, "max_skew_s": None}
    command = [sys.executable, "-c", _WITH_OWN_CLOCK]
    agent = start([source], command=command, restore={"automatic": True, "hold_s": 600, "interval_s": 0.1})
    subscriber.wait(SETPOINT, state="armed")
    feed.values = stepped(p=20)
    subscriber.wait(STATUS, phase="settling")
    agent.process.send_signal(signal.SIGUSR1)
    latched = subscriber.wait(SETPOINT, state="latched")
    wait_for_alarm(subscriber, "clock_step")
    mark, feed.values = subscriber.mark(), QUIET
    agent.process.send_signal(signal.SIGUSR2)
    agent.process.send_signal(signal.SIGUSR2)
    armed = subscriber.wait(STATUS, since=mark, phase="armed")
    assert subscriber.wait(SETPOINT, lambda body: body["ts"] > armed["ts"] + 0.5)["ts"] > latched["ts"] + 3000
    assert sheds(subscriber, mark) == {10}


def can_mount(folder):
    command = ["unshare", "-rm", "mount", "-t", "tmpfs", "none", folder]
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def test_a_latch_outlives_a_full_disk_and_a_kill(tmp_path, running, start, subscriber, feed):
    (state := tmp_path / "state").mkdir()
    if not can_mount(state):
        pytest.skip("needs a mount namespace for a small disk")
    # The disk exists only in the namespace of this shell, which the agent joins.
    script = 'mount -t tmpfs -o size=256k none "$0" && echo mounted && read _'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    holder = running(subprocess.Popen(["unshare", "-rm", "sh", "-c", script, state], **pipes))
    assert holder.stdout.readline() == b"mounted\n"
    agent = start(command=["nsenter", f"--target={holder.pid}", "-U", "-m", "--preserve-credentials", *AGENT])
    subscriber.wait(SETPOINT, state="armed")
    filler = Path(f"/proc/{holder.pid}/root{state}/filler")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(2**20))
    assert trip(subscriber, feed)["shed_mw"] == 10
    wait_for_alarm(subscriber, "state_not_saved")
    wait_for_alarm(subscriber, "record_not_saved")
    agent.kill()
    subscriber.wait(STATUS, online=False)
    mark = subscriber.mark()
    agent.start()
    assert subscriber.wait(SETPOINT, since=mark)["shed_mw"] == 10
    wait_for_alarm(subscriber, "state_not_saved", mark)
    mark = subscriber.mark()
    filler.unlink()
    wait_for_alarm(subscriber, "state_not_saved", mark, raised=False)


def test_a_latch_that_cannot_be_written_at_all_is_unknown_after_a_kill(start, subscriber, feed):
    agent = start()
    subscriber.wait(SETPOINT, state="armed")
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (0, 0))
    assert trip(subscriber, feed)["shed_mw"] == 10
    agent.kill()
    subscriber.wait(STATUS, online=False)
    mark = subscriber.mark()
    agent.start()
    wait_for_alarm(subscriber, "state_lost", mark)
    assert not subscriber.bodies(SETPOINT, mark)


def test_a_stop_in_mid_event_still_sends_the_decision(start, subscriber, feed):
    agent = start()
    subscriber.wait(SETPOINT, state="armed")
    feed.values = stepped(p=20)
    subscriber.wait(STATUS, phase="settling")
    assert agent.stop() == 0
    assert subscriber.wait(SETPOINT, state="latched")["shed_mw"] == 10


def test_a_flood_of_commands_is_cut_short(start, subscriber):
    agent = start(commands=True)
    wait_for(lambda: agent.metric("gridshed_broker_up") == 1)
    for _ in range(500):
        subscriber.publish(COMMAND, "arm")

    def count(command):
        return agent.metric("gridshed_commands_total", command=command)

    wait_for(lambda: count("arm") + count("ignored") == 500)
    assert 20 <= count("arm") < count("ignored")
