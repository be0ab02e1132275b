"""Event records and `replay`, on a simulated clock."""

import json
import math

import numpy as np
import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.readings import Freshness, Readings
from gridshed_agent.daemon.records import Recorder
from tests.support.agent_process import write_config
from tests.support.tiny_model import QUIET, SIGMA, P, stepped, write_tiny_model
from tests.support.tiny_site import MQTT
from tests.support.waiting import wait_for


class Recorded:
    """Noisy, jittered frames through the event logic and the recorder. Branch P comes at every fifth."""

    def __init__(self, folder, **keys):
        self._site = load_site(write_config(folder, write_tiny_model(folder), 1883, [MQTT], **keys))
        self.folder = folder / "state/bus_7.active.events"
        self.folder.parent.mkdir(exist_ok=True)
        self.controller, self._recorder = Controller(self._site.model.decider), Recorder(self._site)
        self._readings = Readings(dict.fromkeys(QUIET, Freshness(1)))
        self._now_s, self._random = 100.0, np.random.default_rng(0)
        self._recorder.start()

    def play(self, seconds, step, swing=0.0):
        for frame in range(round(30 * seconds)):
            self._now_s += self._random.uniform(0.03, 0.0367)
            level = stepped(p=step + swing * math.exp(-frame / 30) * math.sin(frame / 6))
            values = dict(zip(level, self._random.normal(list(level.values()), SIGMA), strict=True))
            self._readings.update(
                self._now_s - 0.002, {n: v for n, v in values.items() if n != P or frame % 5 == 0}
            )
            seen = (self._now_s, self._readings.snapshot(self._now_s), self._readings.taken_s(self._now_s))
            event = self.controller.step(*seen)
            self._recorder.observe(self._site, self.controller, seen, event)
            if event:
                wait_for(lambda: any(self.folder.glob(f"*{event.id}_*.csv")))  # noqa: B023
        return self

    def names(self):
        self._recorder.stop()
        return sorted(path.name for path in self.folder.iterdir())


@pytest.fixture
def replay(tmp_path, capsys):
    def run(recording, *options):
        status = main(
            ["replay", "--model", str(write_tiny_model(tmp_path)), str(recording), *map(str, options)]
        )
        out, errors = capsys.readouterr()
        return status, [json.loads(line) for line in out.splitlines()], errors

    return run


@pytest.mark.parametrize(("quiet_s", "swing"), [(1.2, 0), (20, 0), (7, 10)])
def test_a_recording_alone_gives_the_same_decision(tmp_path, replay, quiet_s, swing):
    recorded = Recorded(tmp_path).play(quiet_s, 0).play(5, 20, swing)
    assert recorded.names() == ["000001_act.csv", "000001_act.json"]
    record = json.loads((recorded.folder / "000001_act.json").read_text())
    assert record["swinging"] == bool(swing)
    status, (line,), _ = replay((recorded.folder / "000001_act.csv").rename(tmp_path / "alone.csv"))
    assert (status, line["shed_mw"]) == (0, pytest.approx(recorded.controller.setpoint.shed_mw, abs=1e-4))


def test_records_are_bounded_and_those_that_acted_go_last(tmp_path):
    recorded = Recorded(tmp_path, max_records_mb=0.15).play(4, 0).play(6, 20)
    for event in range(1, 9):
        recorded.play(6, 20 - 2 * event)
    names = recorded.names()
    assert (names[0], names[-1]) == ("000001_act.csv", "000009_harmless.json")
    assert 4 <= len(names) < 18
    assert sum(path.stat().st_size for path in recorded.folder.iterdir()) <= 150_000


def test_numbers_carry_on_after_a_restart(tmp_path):
    Recorded(tmp_path).play(2, 0).play(2, 20).names()
    assert Recorded(tmp_path).play(2, 0).play(2, 3).names()[1::2] == [
        "000001_act.json",
        "000002_harmless.json",
    ]


def test_a_decision_blocked_in_the_guard_is_marked(tmp_path):
    recorded = Recorded(tmp_path).play(2, 0)
    while not recorded.controller.pending:
        recorded.play(1 / 30, 20)
    recorded.controller.block()
    recorded.play(1, 20).names()
    assert json.loads((recorded.folder / "000001_act.json").read_text())["abandoned"]


def table(*scenes):
    levels = [level for seconds, level in scenes for _ in range(round(30 * seconds))]
    rows = ([f"{1.8e9 + i / 30:.4f}", *map(str, level.values())] for i, level in enumerate(levels))
    return [["ts", *QUIET], *rows]


def save(tmp_path, rows, delimiter=","):
    path = tmp_path / "recording.csv"
    path.write_text("\n".join(map(delimiter.join, rows)))
    return path


TWO_EVENTS = table((2, QUIET), (4, stepped(p=20)), (2, stepped(p=30)))


def sparse(rows):
    return [row if i % 6 < 2 else [*row[:-2], "", row[-1]] for i, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("rows", "delimiter"),
    [
        (TWO_EVENTS, ","),
        ([[cell.replace(".", ",") for cell in row] for row in TWO_EVENTS], ";"),
        ([["Time", *map(str.upper, QUIET)], *TWO_EVENTS[:0:-1]], ","),
        (sparse(TWO_EVENTS), ","),
    ],
    ids=["plain", "decimal commas", "newest first", "a slow column"],
)
def test_a_line_for_each_change(tmp_path, replay, rows, delimiter):
    status, lines, errors = replay(save(tmp_path, rows, delimiter))
    assert (status, errors) == (0, "")
    assert [(line["event_id"], line["shed_mw"]) for line in lines] == [(1, 10), (2, 15)]
    assert [line["ts"] - 1.8e9 for line in lines] == pytest.approx([2.9, 6.9], abs=0.001)


def test_a_config_gives_the_limit(tmp_path, replay):
    config = write_config(tmp_path, "unused.onnx", 1883, [MQTT], max_shed_mw=12)
    assert [line["shed_mw"] for line in replay(save(tmp_path, TWO_EVENTS), "--config", config)[1]] == [10, 12]


@pytest.mark.parametrize(
    ("rows", "status", "message"),
    [
        (table((0.5, QUIET)), 0, "never armed"),
        (table((2, QUIET), (0.5, stepped(p=20))), 0, "ends before its last event"),
        (table((2, QUIET), (2, stepped(p=20, q=40))), 0, "not decided: unfamiliar"),
        ([row[:-1] for row in TWO_EVENTS], 2, "branch_1_q_mvar"),
        (TWO_EVENTS + TWO_EVENTS[5:6], 2, "recording.csv:242: column 'ts': this time is earlier"),
        ([*TWO_EVENTS, ["1800000009", *["high"] * 7]], 2, "recording.csv:242: column 'pd_mw'"),
    ],
    ids=range(6),
)
def test_why_there_is_no_setpoint(tmp_path, replay, rows, status, message):
    result = replay(save(tmp_path, rows))
    assert (*result[:2], result[2].count("\n")) == (status, [], 1)
    assert message in result[2]


def test_a_record_of_a_later_version_is_refused(tmp_path, replay):
    (tmp_path / "recording.json").write_text('{"format": "gridshed-event", "version": 2}')
    status, _, errors = replay(save(tmp_path, TWO_EVENTS))
    assert (status, "recording.json: not a usable event record: it has version 2" in errors) == (2, True)
