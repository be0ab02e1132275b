"""The alarm `outside_range`, in the event logic and in each command."""

from dataclasses import replace

import pytest

from gridshed_agent.cli import main
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.trained_range import widened_range
from tests.support.agent_process import run_agent, write_config
from tests.support.event_rig import DECIDER, FRAME_S, Rig, armed
from tests.support.tiny_model import QUIET, TRIGGER, P, stepped, tiny_card, tiny_decider, write_tiny_model
from tests.support.tiny_site import MQTT, wait_for_alarm

# Branch P was trained from 47.5 to 52.5 MW.
EDGE = 2.5 + 0.03 * 5 + TRIGGER[-2]
CAUSE = "branch_1_p_mw is 56, trained for 47.5 to 52.5"


def outside(rig):
    return rig.controller.trained_range.outside


def test_the_room_is_the_trigger_and_three_percent_of_the_range():
    low, high = widened_range(tiny_card())
    assert (low[-2], high[-2]) == pytest.approx((50 - EDGE, 50 + EDGE))


def test_a_wide_trigger_does_not_hide_an_offset_of_the_frequency():
    signals = [
        replace(s, low=59.963, high=60.037, trigger=0.029) if s.name == "freq_hz" else s
        for s in tiny_card().signals
    ]
    for offset_hz, expected in ((0.037, False), (-0.037, False), (0.05, True), (-0.05, True)):
        rig = Rig(noise=1)
        rig.controller.use(tiny_decider(signals=tuple(signals)))
        assert outside(rig.play(2, stepped(freq_hz=offset_hz))) == expected


def test_it_is_raised_by_the_time_the_agent_arms_and_blocks_no_decision():
    rig = Rig().play(1.1, stepped(p=6))
    assert (outside(rig), rig.controller.trained_range.cause) == (True, CAUSE)
    assert rig.play(1, stepped(p=26)).shed_mw == 10


def test_an_outlier_raises_nothing_even_as_the_first_frame():
    rig = Rig()
    for frame in range(120):
        assert not outside(rig.play(FRAME_S, stepped(p=30 * (frame % 50 == 0))))


def test_noise_at_the_edge_does_not_make_it_flicker():
    rig = Rig(noise=1)
    verdicts = [outside(rig.play(0.2, stepped(p=EDGE))) for _ in range(500)]
    assert verdicts[-1]
    assert verdicts == sorted(verdicts)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("mw_per_s", [0.2, 1, 5])
def test_it_follows_a_ramp_out_and_back(blocked, mw_per_s):
    rig, frames = armed(), round(max(4 / mw_per_s + 2, 6) / FRAME_S)
    if blocked:
        rig.controller.block()
    for frame in range(frames):
        rig.play(FRAME_S, stepped(p=mw_per_s * frame * FRAME_S))
    assert outside(rig)
    for frame in range(frames, 0, -1):
        rig.play(FRAME_S, stepped(p=mw_per_s * frame * FRAME_S))
    assert not outside(rig.play(8, QUIET))


@pytest.mark.parametrize(("before", "after"), [(0, 20), (-20, 0)])
def test_it_holds_during_an_event_and_then_follows(before, after):
    rig = Rig().play(2, stepped(p=before)).play(0.1, stepped(p=after))
    while rig.controller.phase in IN_EVENT:
        assert outside(rig) == bool(before)
        rig.play(FRAME_S, stepped(p=after))
    assert (len(rig.events), outside(rig.play(3, stepped(p=after)))) == (1, bool(after))


def test_a_new_model_brings_its_own_range():
    rig = Rig().play(2, stepped(p=6))
    wider = tuple(replace(s, high=60.0) if s.name == P else s for s in DECIDER.card.signals)
    rig.controller.use(tiny_decider(signals=wider))
    assert (outside(rig.play(2, stepped(p=6))), rig.controller.phase) == (False, Phase.ARMED)


def test_the_daemon_and_check_name_the_signal_and_the_range(tmp_path, broker, start, subscriber, feed):
    feed.values = stepped(p=6, pg_mw=6)
    model = write_tiny_model(tmp_path, format_version=2, trained_for="a mild day")
    agent = start(model=model)
    assert wait_for_alarm(subscriber, "outside_range")["alarms"] == ["outside_range"]
    assert agent.metric("gridshed_alarm", alarm="outside_range") == 1
    result = run_agent(
        "check", "--watch", 0.2, "--config", write_config(tmp_path, model, broker.port, [MQTT])
    )
    assert result.returncode == 0, result.stderr
    assert "trained for a mild day" in result.stdout
    assert f"warning the model was not trained for this state ({P})" in result.stdout
    assert "trained for a mild day" in agent.log
    assert f"alarm raised: outside_range ({CAUSE})" in agent.log


def test_replay_notes_it_once(tmp_path, capsys):
    row = ",".join(map(str, stepped(p=6).values()))
    recording = tmp_path / "recording.csv"
    recording.write_text("\n".join([f"ts,{','.join(QUIET)}", *(f"{k / 10},{row}" for k in range(50))]))
    assert main(["replay", "--model", str(write_tiny_model(tmp_path)), str(recording)]) == 0
    (note,) = capsys.readouterr().err.splitlines()
    assert "outside_range" in note
    assert CAUSE in note
