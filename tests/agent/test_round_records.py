"""Rounds of correction in event records and in `replay`, on a simulated clock."""

import json

import numpy as np
import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.factors import Factors
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.daemon.records import Recorder
from gridshed_agent.daemon.store import Store
from tests.support.agent_process import write_config
from tests.support.tiny_model import SIGMA
from tests.support.tiny_pair import importing, write_pair_model
from tests.support.tiny_site import MQTT
from tests.support.waiting import wait_for

PEERS = {"correction": "peers", "peers": {"key_file": "key"}}


class Recorded:
    """Noisy, jittered frames of bus 7, whose actions bring half of the relief that its model expects."""

    def __init__(self, folder, **keys):
        (folder / "key").write_text("k" * 32)
        self.model = write_pair_model(folder, 7)
        self.config = write_config(folder, self.model, 1883, [MQTT], **keys)
        self._site = site = load_site(self.config)
        self.folder = folder / "state/bus_7.active.events"
        self.folder.parent.mkdir()
        plans = {"plan": site.config.restore, "correction": site.config.correction}
        self.controller, self._recorder = Controller(site.model.decider, **plans), Recorder(site)
        self.now_s, self._random, self.sheds = 100.0, np.random.default_rng(0), [0.0]
        self._recorder.start()

    def play(self, seconds, mw, *inputs):
        controller = self.controller
        for _ in range(round(10 * seconds)):
            self.now_s += self._random.uniform(0.08, 0.12)
            held = controller.setpoint
            values = importing(mw - 0.4 * (held.shed_mw + held.reserve_mw)) if mw else {}
            snapshot = self._random.normal(controller.decider.snapshot(values), SIGMA)
            for given in inputs:
                controller.block() if given == "block" else controller.hear(self.now_s, given)
            seen = (self.now_s, snapshot, np.full(len(SIGMA), self.now_s))
            event, rounds = controller.step(*seen), controller.take_rounds()
            self._recorder.observe(self._site, controller, seen, event, rounds, inputs)
            inputs = ()
            if rounds:
                wait_for(self._recorder._files._jobs.empty)
            if controller.setpoint != held:
                self.sheds.append(controller.setpoint.shed_mw)
        return self

    def records(self):
        self._recorder.stop()
        return {path.stem: json.loads(path.read_text()) for path in sorted(self.folder.glob("*.json"))}

    def replay(self, capsys, stem, *options):
        status = main(["replay", "--model", str(self.model), str(self.folder / f"{stem}.csv"), *options])
        out, errors = capsys.readouterr()
        assert status == 0, errors
        return [json.loads(line) for line in out.splitlines()], errors


def sheds(lines):
    return pytest.approx([line["shed_mw"] for line in lines], abs=0.01)


def test_the_rounds_extend_their_event_s_record_and_replay_with_their_reasons(tmp_path, capsys):
    recorded = Recorded(tmp_path).play(10, 70).play(10, 80).play(50, 115)
    records = recorded.records()
    rounds = records["000002_harmless"]["rounds"]
    assert (records["000001_harmless"]["rounds"], rounds[-1]["why"]) == ([], "secure")
    assert [one["setpoint"]["shed_mw"] for one in rounds if one["acted"]] == recorded.sheds[1:]
    lines, errors = recorded.replay(capsys, "000002_harmless")
    assert len(lines) >= 2
    assert recorded.sheds[1:] == sheds(lines)
    assert {(line["why"], line["event_id"]) for line in lines} == {("violated", 2)}
    assert lines[0]["limits"][0]["reading"] == pytest.approx(1.15, abs=0.005)
    assert ("overload at" in errors, "secure" in errors, "the agent itself" in errors) == (True, True, False)


@pytest.mark.parametrize(("keys", "acts"), [({}, False), ({"correction": {"without_event": True}}, True)])
def test_an_overload_that_creeps_up_has_a_record_of_its_own(tmp_path, capsys, keys, acts):
    recorded = Recorded(tmp_path, **keys).play(5, 98)
    for step in range(150):
        recorded.play(0.2, 98 + step / 30)
    assert recorded.records()["000001_correction"]["rounds"][0]["why"] == ("violated" if acts else "no_event")
    lines, errors = recorded.replay(capsys, "000001_correction")
    assert (recorded.sheds[1:], bool(lines), "no_event" in errors) == (sheds(lines), acts, not acts)


def test_an_outage_in_a_dropout_replays_and_a_config_can_turn_the_correction_off(tmp_path, capsys):
    recorded = Recorded(tmp_path).play(10, 80).play(20, None).play(30, 115)
    assert recorded.records()["000001_correction"]["start"]["at_rest"]
    assert recorded.sheds[-1] > 10
    assert recorded.sheds[1:] == sheds(recorded.replay(capsys, "000001_correction")[0])
    config = write_config(tmp_path, "unused.onnx", 1883, [MQTT], correction="off")
    lines, errors = recorded.replay(capsys, "000001_correction", "--config", str(config))
    assert ("overload at" in errors, any("why" in line for line in lines)) == (True, False)


def report(price):
    return Report(8, (Violation(5, 1.2, 20.0, price, Factors((7, 8), (0.5, 0.1))),))


def test_peers_reports_and_commands_are_recorded_and_prices_are_stored(tmp_path, capsys):
    recorded = Recorded(tmp_path, **PEERS).play(10, 80)
    for price in (0.0, 80.0, 80.0, 80.0, 90.0, 90.0):
        recorded.play(1, 80, report(price))
    recorded.play(1, 80, "block").play(1, 80, report(120.0)).records()
    lines, _ = recorded.replay(capsys, "000001_correction")
    assert recorded.sheds[1:] == sheds(lines) == [2.5, 5]
    assert [(line["why"], line["limits"][0]["bus"]) for line in lines] == [("peer", 8)] * 2

    for _ in range(2):
        store = Store(tmp_path, 7, "active")
        stored = store.memory
        store.save(recorded.controller.memory, 0)
        store.close()
    assert (stored, stored.prices) == (recorded.controller.memory, (("branch_5", 90.0),))

    (recorded.folder / "000001_correction.jsonl").unlink()
    assert "the agent itself came to shed 5.000 MW" in recorded.replay(capsys, "000001_correction")[1]
    (recorded.folder / "000001_correction.jsonl").write_text('{"row": 3, "stage": 7}\n')
    assert (
        main(["replay", "--model", str(recorded.model), str(recorded.folder / "000001_correction.csv")]) == 2
    )
    assert "000001_correction.jsonl:1: not a usable event record" in capsys.readouterr().err


def test_an_event_just_after_a_round_leaves_the_later_rounds_to_the_earlier_record(tmp_path, capsys):
    recorded = Recorded(tmp_path, **PEERS).play(10, 80).play(0.3, 80, report(0.1))
    records = recorded.play(6, 84).play(1, 84, report(90.0)).records()
    assert records["000002_harmless"]["rounds_in"] == "000001_correction"
    lines, errors = recorded.replay(capsys, "000001_correction")
    assert (recorded.sheds[1:], recorded.sheds[-1], "the agent itself" in errors) == (
        sheds(lines),
        pytest.approx(5),
        False,
    )


def test_a_stage_that_breaks_a_limit_is_undone_and_replays(tmp_path, capsys):
    recorded = Recorded(tmp_path, restore={"hold_s": 1, "interval_s": 20}).play(10, 80).play(130, 115)
    cured, before = recorded.sheds[-1], len(recorded.sheds)
    recorded.controller.restore(recorded.now_s, force=True)
    records = recorded.play(70, 115).records()
    assert recorded.sheds[before:] == [pytest.approx(0.75 * cured), cured]
    assert recorded.controller.restoration.cause == "a stage broke a limit"
    (stem,) = [stem for stem in records if stem.endswith("correction")]
    lines, _ = recorded.replay(capsys, stem)
    assert (recorded.sheds[before:], lines[1]["why"]) == (sheds(lines), "stage_undone")


def test_a_record_whose_round_acted_outlasts_those_that_did_nothing(tmp_path):
    recorded = Recorded(tmp_path, max_records_mb=0.2).play(5, 80).play(100, 105)
    for step in range(1, 13):
        recorded.play(5, 105 - 2 * step)
        wait_for(recorded._recorder._files._jobs.empty)
    first, second, *_ = recorded.records()
    assert (first, second > "000003") == ("000001_harmless", True)
