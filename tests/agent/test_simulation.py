"""The lock-step simulation, as an object and as `gridshed-agent simulate`."""

import io
import itertools
import json
import math
import subprocess

import numpy as np
import pytest

from gridshed_agent.cli import main
from gridshed_agent.core.card import Release
from gridshed_agent.simulation import Output, Simulation
from tests.support.agent_process import AGENT, write_config
from tests.support.tiny_model import QUIET, SIGMA, P, stepped, tiny_decider, tiny_model
from tests.support.tiny_site import MQTT

DECIDERS = [tiny_decider(), tiny_decider(bus=8)]
TRIPPED = stepped(p=20)
ARMED = Output(0, 0, "armed", ())


def changes(seconds, values_at, fps=10, origin=0, simulation=None):
    """Each change of bus 7's output, with its time."""
    simulation, found = simulation or Simulation(DECIDERS), []
    for frame in range(round(seconds * fps)):
        values = values_at(frame / fps)
        changed = simulation.step(origin + frame / fps, {} if values is None else {7: values})
        assert changed.keys() <= {7}
        found += [(frame / fps, output) for output in changed.values()]
    return found


def trip_at_2(t):
    return TRIPPED if t >= 2 else QUIET


def noisy(values, random):
    return np.array(list(values.values())) + SIGMA * random.standard_normal(len(SIGMA))


@pytest.mark.parametrize("origin", [0, -50, 1_800_000_000.123])
@pytest.mark.parametrize("fps", [10, 30, 60, 120])
def test_a_step_latches_after_the_same_time_at_any_rate_and_origin(fps, origin):
    found = changes(3.5, trip_at_2, fps, origin)
    states = [output.state for _, output in found]
    assert states == ["arming", "armed", "settling", "measuring", "guarding", "latched"]
    assert found[-1] == (pytest.approx(2.9), Output(10, 5, "latched", ()))


def test_a_deadline_between_frames_is_kept_as_replay_keeps_it(tmp_path, capsys):
    random = np.random.default_rng(0)
    frames = [(ts, noisy(trip_at_2(ts), random)) for ts in np.cumsum(random.uniform(0.05, 0.15, 40)).tolist()]
    rows = [",".join(map(repr, [ts, *values.tolist()])) for ts, values in frames]
    (tmp_path / "r.csv").write_text("\n".join([f"ts,{','.join(QUIET)}", *rows]))
    (tmp_path / "m.onnx").write_bytes(tiny_model())
    assert main(["replay", "--model", str(tmp_path / "m.onnx"), str(tmp_path / "r.csv")]) == 0
    replayed, simulation = json.loads(capsys.readouterr().out), Simulation(DECIDERS)
    for ts, values in frames:
        simulation.step(ts, {7: values})
        assert simulation.outputs[7].shed_mw == (replayed["shed_mw"] if ts >= replayed["ts"] else 0)


def test_a_reused_array_gives_what_values_by_name_give():
    random, buffer = np.random.default_rng(0), np.zeros(20)
    frames = [noisy(trip_at_2(frame / 10), random) for frame in range(60)]

    def view(t):
        buffer[3:10] = frames[round(10 * t)]
        return buffer[3:10]

    by_name = changes(6, lambda t: dict(zip(QUIET, frames[round(10 * t)], strict=True)) | {"other": 1})
    assert changes(6, view) == by_name
    assert by_name[-1][1] == Output(
        pytest.approx(10, abs=0.1), pytest.approx(5, abs=0.1), "latched", ("outside_range",)
    )


def test_busy_restart_and_a_bus_without_readings():
    simulation = Simulation(DECIDERS)
    first = changes(2.5, trip_at_2, simulation=simulation)
    assert simulation.busy
    assert simulation.step(2.9, {7: TRIPPED, 8: {}, 99: TRIPPED}).keys() == {7}
    assert not simulation.busy
    assert simulation.outputs == {7: Output(10, 5, "latched", ()), 8: Output(0, 0, "offline", ())}
    simulation.restart()
    assert changes(2.5, trip_at_2, simulation=simulation) == first


def test_an_agent_whose_readings_stop_keeps_its_setpoint_and_raises_the_daemons_alarms():
    found = changes(45, lambda t: trip_at_2(t) if t < 10 else None)
    assert found[-2:] == [
        (pytest.approx(11), Output(10, 5, "latched", ("missing_signal", "outside_range"))),
        (
            pytest.approx(41, abs=0.2),
            Output(10, 5, "latched", ("missing_signal", "not_armed", "outside_range")),
        ),
    ]


def test_constant_readings_stay_armed_with_no_alarm():
    assert changes(120, lambda _: QUIET)[-1] == (pytest.approx(0.9, abs=0.15), ARMED)


@pytest.mark.parametrize(
    ("fault", "alarm"),
    [
        (lambda t, values: values | {P: math.nan}, "missing_signal"),
        (lambda t, values: values | {"vm_pu": 0.0}, "implausible_signal"),
        (lambda t, values: values | {P: 50.01}, "frozen_signal"),
    ],
)
def test_an_alarm_for_bad_data_comes_and_goes(fault, alarm):
    random = np.random.default_rng(0)

    def values_at(t):
        values = dict(zip(QUIET, noisy(QUIET, random).tolist(), strict=True))
        return fault(t, values) if 4 <= t < 7 else values

    found = changes(20, values_at)
    assert 4 <= next(t for t, output in found if alarm in output.alarms) < 5.5
    assert found[-1][1] == ARMED


def test_the_alarm_of_an_undecided_event_ends_after_15_minutes():
    simulation = Simulation(DECIDERS)
    changes(3, lambda t: stepped(q=40 * (t >= 2)), simulation=simulation)
    found = changes(905, lambda _: QUIET, fps=2, origin=3, simulation=simulation)
    assert simulation.outputs[7] == ARMED
    assert (found[-2][1].alarms, found[-1][0]) == (("unfamiliar",), pytest.approx(900, abs=0.6))


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="two models are of bus 7"):
        Simulation(DECIDERS[:1] * 2)
    with pytest.raises(ValueError, match="bus 7 has 7 signals"):
        Simulation(DECIDERS).step(0, {7: np.zeros(1)})


@pytest.fixture
def models(tmp_path):
    (folder := tmp_path / "models").mkdir()
    for bus in (7, 8):
        (folder / f"bus_{bus}.onnx").write_bytes(tiny_model(bus=bus))
    return folder


@pytest.fixture
def simulate(models, monkeypatch, capsys):
    def run(lines, *options):
        text = "".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines)
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        status = main(["simulate", "--models", str(models), *map(str, options)])
        out, errors = capsys.readouterr()
        return status, [json.loads(line) for line in out.splitlines()], errors

    return run


FRAMES = [{"ts": k / 10, "buses": {"7": trip_at_2(k / 10) | {"note": "x"}, "99": [1]}} for k in range(40)]
LATCHED = {"buses": {"7": {"shed_mw": 10, "reserve_mw": 5, "state": "latched", "alarms": []}}}


def test_each_line_is_answered_before_the_next_is_sent(models):
    command, pipe = [*AGENT, "simulate", "--models", models, "--correction", "off"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as process:

        def ask(message):
            print(json.dumps(message), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        answers = [ask(frame) for frame in FRAMES]
        assert (answers[15], answers[29]) == ({"buses": {}}, LATCHED)
        assert ask({"restart": True}) == {"buses": {}}
        assert [ask(frame) for frame in FRAMES] == answers
        assert (process.communicate(), process.returncode) == (("", ""), 0)


@pytest.mark.parametrize("whole", [False, True])
def test_a_config_gives_other_timing(tmp_path, simulate, whole):
    (config := tmp_path / "timing.yaml").write_text("timing: {settle_s: 0.8}\nrestore: {hold_s: 9}\n")
    if whole:
        config = write_config(tmp_path, "absent.onnx", 1883, [MQTT], timing={"settle_s": 0.8})
    status, answers, _ = simulate(FRAMES, "--config", config)
    assert (status, answers.index(LATCHED)) == (0, 34)


def test_a_config_gives_automatic_restoration(tmp_path, simulate):
    (config := tmp_path / "c.yaml").write_text("restore: {automatic: true, hold_s: 12, interval_s: 4}\n")
    frames = [{"ts": k / 10, "buses": {"7": TRIPPED if 20 <= k < 100 else QUIET}} for k in range(300)]
    answers = simulate(frames, "--config", config)[1]
    sheds = [answer["buses"]["7"]["shed_mw"] for answer in answers if answer["buses"]]
    assert [shed for shed, _ in itertools.groupby(sheds)] == pytest.approx([0, 10, 7.5, 5, 2.5, 0])


def test_models_that_are_not_cleared_run_with_one_note(models, simulate):
    (models / "bus_7.onnx").write_bytes(tiny_model(release=Release.NOT_CLEARED))
    status, answers, errors = simulate(FRAMES)
    assert (status, answers[29], errors.count("\n")) == (0, LATCHED, 1)
    assert "1 of 2 models are not cleared" in errors


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "not JSON"),
        ("[]", "not a JSON object"),
        ('{"restart": 1}', '"restart" must be true or false'),
        ('{"buses": {}}', 'expected "ts"'),
        ('{"ts": NaN, "buses": {}}', "ts must be a finite number"),
        ('{"ts": -1, "buses": {}}', "time runs back, from ts 0.0 to -1.0"),
        ('{"ts": 1}', '"buses" must be an object'),
        ('{"ts": 1, "buses": {"north": {}}}', "the keys of \"buses\" must be bus numbers, not 'north'"),
        ('{"ts": 1, "buses": {"7": 3}}', "buses.7 must be an object"),
        ('{"ts": 1, "buses": {"7": {"vm_pu": "1"}}}', "buses.7.vm_pu must be a number or null"),
    ],
)
def test_a_bad_line_ends_it_with_its_number_and_the_cause(simulate, line, cause):
    status, answers, errors = simulate([FRAMES[0], "", line])
    assert (status, len(answers), errors.count("\n")) == (2, 2, 1)
    assert f"standard input: line 3: {cause}" in errors


def test_bad_usage_is_one_message(tmp_path, models, simulate):
    (config := tmp_path / "c.yaml").write_text("timng: {}\n")
    (models / "bus_9.onnx").write_bytes(tiny_model())
    for options, cause in (
        (("--config", config), "c.yaml:1: timng: unknown key"),
        (("--models", tmp_path), "holds no model file"),
        (("--models", tmp_path / "absent"), "absent: cannot read the folder"),
        ((), "bus_9.onnx: a model of bus 7, as bus_7.onnx is"),
    ):
        status, answers, errors = simulate(FRAMES, *options)
        assert (status, answers, cause in errors) == (2, [], True), errors
