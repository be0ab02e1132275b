"""Scripted trials: their loop, their figures, the study's keys, and one build that ends on ANDES."""

import json
import runpy
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_agent.simulation import Output, Simulation
from gridshed_trainer import starter
from gridshed_trainer.cli import main
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.dynamics.script import LostSynchronism, Switching
from gridshed_trainer.evaluation import dynamic_trials, scripted
from gridshed_trainer.evaluation._plants import Recordings, SteadyPlant
from gridshed_trainer.evaluation.cases import Need, OutageCase, find_cases
from gridshed_trainer.evaluation.dynamic_scores import mode_scores
from gridshed_trainer.evaluation.dynamic_trials import Played, with_faults
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.metering import Metering
from gridshed_trainer.evaluation.runs import Runner
from gridshed_trainer.evaluation.scripted import Conditions, Script, play
from gridshed_trainer.evaluation.timeline import Rig
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.models import read_models
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT, small_study, write_study

MODELS = ROOT / "models/ieee118-year"
STEADY = Conditions("steady")
OUTAGE = Contingency((104,))
TRIP = Script((Switching(0.1, OUTAGE),))


@pytest.fixture(scope="module")
def fleet():
    """The buses that act when branch 104 is lost are among these."""
    models = {bus: content for bus, content in read_models(MODELS).items() if 45 <= bus <= 81}
    return Fleet(load_study(ROOT / "configs/studies/ieee118-year.yaml"), models, MODELS)


@pytest.fixture(scope="module")
def event(fleet):
    return OutageCase(OUTAGE, None, 0, Need(False, 0, 0)).occurrence(fleet.study)


def test_a_single_trip_agrees_with_the_trial_through_time_and_ending_early_changes_nothing(fleet, event):
    runs = play(fleet, event, TRIP, STEADY, ("no_action", "peers"))
    whole = play(fleet, event, TRIP, replace(STEADY, shortcuts=False), ("peers",))["peers"]
    with Runner(fleet) as runner:
        course = runner.run(event, Variant("off", metering=Metering()))
    quick = runs["peers"]
    assert (quick.relieved, runs["no_action"].relieved) == (True, False)
    assert quick.ended_s < whole.ended_s == 60
    assert (quick.relief_s, quick.shed_mw) == (whole.relief_s, whole.shed_mw)
    predicted_mw = max(shed_mw for at_s, shed_mw, _ in quick.trace.setpoints if at_s < 4)
    assert predicted_mw == pytest.approx(course.result.shed_mw, rel=0.05)
    assert 0 < quick.first_setpoint_s <= 1


def test_with_real_meters_a_trial_waits_for_a_bus_that_decides_four_seconds_late(fleet, event):
    class Late(Simulation):
        """No agent shows that it is in an event, and one sheds 5 s after the trip."""

        def step(self, ts, readings):
            return {59: Output(10.0, 0.0, "latched", ())} if ts >= 13 else {}

    harmless = replace(event.sample, post=event.sample.pre)
    rig, rng = Rig(fleet, Late(())), np.random.default_rng(0)
    course = rig.follow(event.study, harmless, rng, metering=Metering(panels=((1.0, 1.0),)))
    assert course.result.shed_mw == 10


def test_a_reclosure_ends_the_overload_unless_it_fails(fleet, event):
    closes = Switching(0.6, closes=OUTAGE)
    scripts = (*TRIP.switchings, closes), (*TRIP.switchings, closes, Switching(0.7, OUTAGE))
    runs = [play(fleet, event, Script(one), STEADY, ("no_action",))["no_action"] for one in scripts]
    assert [run.relieved for run in runs] == [True, False]


def test_a_swing_that_grows_is_followed_until_the_grid_is_lost(fleet, event, monkeypatch):
    class Growing(SteadyPlant):
        """It stays far within the limits."""

        frame = 0

        def step(self):
            self.frame += 1
            if self.frame > 250:
                raise LostSynchronism("a machine loses synchronism")
            pre = event.sample.pre
            swing_pu = 0.0005 * np.exp(self.frame / 70) * np.sin(self.frame)
            return replace(pre, vm_pu=pre.vm_pu + swing_pu)

    monkeypatch.setattr(scripted, "SteadyPlant", Growing)
    assert play(fleet, event, TRIP, STEADY, ("no_action",))["no_action"].lost


@pytest.mark.parametrize("needs_a_shed", [True, False])
def test_a_grid_lost_after_an_action_is_a_failure_unless_it_is_lost_anyway(
    fleet, event, monkeypatch, needs_a_shed
):
    class Fragile(SteadyPlant):
        frame, ordered = 0, False

        def order(self, reserve_mw, shed_mw):
            self.ordered = True

        def step(self):
            self.frame += 1
            if self.frame > 150 and (self.ordered or not needs_a_shed):
                raise LostSynchronism("a machine loses synchronism")
            return super().step()

    monkeypatch.setattr(scripted, "SteadyPlant", Fragile)
    need = Need(False, 3.0, 100.0)
    runs = play(fleet, event, TRIP, STEADY, ("own",))
    scores = mode_scores([Played(OutageCase(OUTAGE, None, 0, need), need, False, runs, "")], "own")
    assert (scores["lost_after_action"], scores["lost_anyway"]) == (needs_a_shed, not needs_a_shed)
    assert (scores["relieved"]["count"], scores["relieved"]["of"]) == (0, needs_a_shed)


def test_a_recording_serves_until_the_orders_differ():
    steps = []

    class Adder:
        total = level = 0.0

        def order(self, reserve_mw, shed_mw):
            self.level = shed_mw[0]

        def step(self):
            steps.append(self)
            self.total += self.level
            return self.total

    def run(plant, orders, frames):
        seen = []
        for frame in range(frames):
            if frame in orders:
                plant.order(np.zeros(1), np.array([orders[frame]]))
            seen.append(plant.step())
        return seen

    recordings, costs = Recordings(Adder), []
    for orders, frames in (({2: 1.0}, 6), ({2: 1.0}, 8), ({2: 1.0, 4: 5.0}, 7), ({}, 2), ({}, 4)):
        expected = run(Adder(), orders, frames)
        steps.clear()
        assert run(recordings.plant(), orders, frames) == expected
        costs.append(len(steps))
    assert costs == [6, 2, 7, 0, 4]


def test_cases_are_of_the_listed_outages_and_a_larger_count_adds_to_them(tmp_path):
    study = small_study(tmp_path)
    few, more = (find_cases(study, 0.3, count, count, Workers(1)) for count in (2, 4))
    assert [(case.outage.branches, case.need.harmless) for case in few] == [((2,), False)] * 2 + [
        ((20,), True)
    ] * 2
    assert few == more[:2] + more[4:6]
    assert [fault for _, fault in with_faults(more, 0.5)] == [True, False] * 4
    assert not any(fault for _, fault in with_faults(more, 0))


def test_another_seed_gives_other_samples_to_the_same_agents(fleet):
    other = fleet.with_seed(77)
    assert (other.study.settings.evaluation.seed, other.buses) == (77, fleet.buses)


def test_the_key_leaves_the_dataset_as_it_is(tmp_path):
    assert fingerprint(small_study(tmp_path, dynamics={"harmless": 3})) == fingerprint(small_study(tmp_path))


@pytest.mark.parametrize(
    ("dynamics", "gate", "cause"),
    [
        (None, "own_relieved_pct_min", "gate.dynamics_own_relieved_pct_min: .* needs the key `dynamics`"),
        ({"modes": ["own"]}, "peers_lost_max", "peers among dynamics.modes"),
        ({"harmless": 0}, "own_needless_shed_pct_max", "dynamics.harmless above 0"),
        ({"overloading": 0}, "own_shed_ratio_max", "dynamics.overloading above 0"),
        ({"overloading": 0, "harmless": 0}, "own_lost_max", "asks for no trial"),
        ({"meters_200ms_share": 0.7, "meters_1s_share": 0.4}, "own_lost_max", "more than 1"),
    ],
)
def test_a_gate_cannot_name_trials_that_are_not_run(tmp_path, dynamics, gate, cause):
    with pytest.raises(InputError, match=cause):
        small_study(tmp_path, dynamics=dynamics, gate={f"dynamics_{gate}": 1})


@pytest.mark.parametrize(
    ("keys", "has_andes", "cause"),
    [
        ({}, False, "[dynamics] extra"),
        ({"ambient": "no.csv"}, True, "no.csv"),
        ({"dyr": "no.dyr"}, True, "no.dyr"),
    ],
)
def test_a_build_that_could_not_end_does_not_begin(tmp_path, monkeypatch, capsys, keys, has_andes, cause):
    if has_andes:
        pytest.importorskip("andes")
    else:
        monkeypatch.setattr(dynamic_trials, "find_spec", lambda name: None)
    assert main(["build", str(write_study(tmp_path, dynamics=keys)), "--out", str(tmp_path / "out")]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not (tmp_path / "out/dataset").exists()


@pytest.mark.parametrize(
    ("name", "has_andes", "in_force"),
    [("ring_full.DYR", True, True), ("ring.dyr", False, False), ("ring2.dyr", True, False)],
)
def test_init_fills_in_the_dyr_of_the_case(tmp_path, monkeypatch, name, has_andes, in_force):
    monkeypatch.setattr(starter, "find_spec", lambda name: has_andes)
    case, out = shutil.copy(case_path("pglib:case3_lmbd"), tmp_path / "ring.m"), tmp_path / "study.yaml"
    (tmp_path / name).touch()
    assert main(["init", str(case), "--out", str(out), "--one-point"]) == 0
    dynamics = load_study(out).settings.dynamics
    assert (dynamics and dynamics.dyr) == (tmp_path / name if in_force else None)
    assert (name in out.read_text(), "dynamics:" in out.read_text()) == (name != "ring2.dyr", True)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    pytest.importorskip("andes")
    out = tmp_path_factory.mktemp("built")
    study = write_study(
        out,
        training={"hidden": [16], "epochs": 60},
        evaluation={"samples": 1, "unseen_pairs": 0, "quiet_hours": 0, "timed_harmless": 1},
        dynamics={"overloading": 1, "harmless": 1, "modes": ["no_action", "peers"]},
        gate={"dynamics_peers_relieved_pct_min": 100, "dynamics_peers_first_setpoint_s_max": 0.01},
    )
    assert main(["build", str(study), "--out", str(out), "--workers", "1"]) == 1
    return out


def test_a_study_asks_for_trials_on_andes_and_its_gate_and_report_use_them(built):
    report = json.loads((built / "report.json").read_text())
    overload, harmless = report["dynamics"]["trials"]
    assert (overload["name"], overload["fault"], harmless["name"]) == ("branch 2", True, "branch 20")
    ends_pct = [overload["modes"][mode]["final_loading_pct"] for mode in ("no_action", "peers")]
    assert ends_pct[0] > 100 > ends_pct[1]
    assert harmless["modes"]["peers"]["shed_mw"] == 0
    assert [check["passed"] for check in report["gate"]["checks"]] == [True, False]
    unaided = report["dynamics"]["worst_trials"][0]["modes"]["no_action"]
    swings = np.diff(unaided["loading_pct"])
    assert (swings[1:] * swings[:-1] < 0).sum() > 3
    assert np.ptp(unaided["freq_hz"]) > 0.05
    page = (built / "report.html").read_text()
    assert "1 of 1 curable overloads were relieved" in page
    assert "Time domain, “peers”: median time to the first setpoint" in page
    assert page.count('<figure class="trace">') == 2


@pytest.mark.parametrize(
    ("command", "found"),
    [
        ("meters --overloading 1 --harmless 1 --modes peers", ("both", "peers", "relieved", "count")),
        (
            "sequences --overloading 1 --harmless 0 --modes peers --gaps 2 --kinds harmless_first",
            ("harmless first, 2 s", "modes", "peers", "relieved", "count"),
        ),
        ("ambient --hours 0.02 --rate 10 --rows noise_mixed", ("noise_mixed_own", "points")),
    ],
)
def test_the_benchmark_measures_models_without_changing_them(built, tmp_path, monkeypatch, command, found):
    before = read_models(built)
    options = [*command.split(), "--workers", "1", "--list", "--json", str(tmp_path / "figures.json")]
    monkeypatch.setattr(sys, "argv", ["real_signals.py", str(built / "study.yaml"), str(built), *options])
    assert runpy.run_path(str(ROOT / "benchmarks/real_signals.py"))["main"]() == 0
    value = json.loads((tmp_path / "figures.json").read_text())
    for key in found:
        value = value[key]
    assert value == 1
    assert read_models(built) == before
