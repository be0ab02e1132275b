"""`gridshed-trainer testbed --dynamics`: ANDES, played to a real agent process."""

import pytest

from gridshed_agent.core.rule import ReserveOffer
from gridshed_trainer.cli import main
from gridshed_trainer.commands.demo import STUDY
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.moving_plant import MovingPlant
from gridshed_trainer.testbed.plant import Action
from tests.support.agent_process import AgentProcess
from tests.support.tiny_model import tiny_model
from tests.support.trainer_process import TrainerProcess


def test_the_plant_follows_the_callers_clock_and_its_commands():
    plant = MovingPlant(load_study(STUDY), Contingency((2,)), fault=True)

    def read(bus, name, now_s):
        site = plant.sites[bus]
        return plant.true_values(now_s)[site.span][site.signals.index(name)]

    before_mw = read(1, "branch_2_p_mw", 100.0)
    plant.switch(101.0, tripped=True)
    assert min(read(1, "vm_pu", 101 + frame / 30) for frame in range(12)) < 0.6
    assert read(1, "branch_2_p_mw", 102.0) == 0
    load_mw = read(5, "pd_mw", 110.0)
    plant.act(110.0, {5: Action(shed_mw=20)})
    assert read(5, "pd_mw", 110.2) == pytest.approx(load_mw, abs=1)
    assert read(5, "pd_mw", 115.0) == pytest.approx(load_mw - 20, abs=2)
    plant.act(115.0, {5: Action()})
    plant.switch(115.0, tripped=False)
    assert read(1, "branch_2_p_mw", 145.0) == pytest.approx(before_mw, abs=0.5)


def test_an_agent_process_answers_a_trip_in_the_time_domain(running, tmp_path):
    offer = ReserveOffer(a1=2.0, pmin_mw=0.0, pmax_mw=500.0, up_mw=8.0)
    (tmp_path / "bus_1.onnx").write_bytes(tiny_model(bus=1, reserve=offer, novelty_max=1000.0))
    options = ("--branches", "2", "--trip-when-armed", "--dynamics")
    folders = ("--models", tmp_path, "--configs", tmp_path / "configs")
    process = running(TrainerProcess(tmp_path, "testbed", STUDY, *options, *folders))
    process.expect("ready")
    running(AgentProcess(tmp_path / process.expect(r"gridshed-agent run --config (\S+)")[1]))
    process.expect(r"(?s)tripped branch 2.*reserve 8.00 MW.*mean of the last second: worst line")
    process.process.terminate()
    assert process.finish() == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--fault --branches 2", "--fault needs --dynamics"),
        ("--fault --dynamics", "and an outage"),
        ("--dynamics --unit-lag 5", "has its own swings and lags"),
    ],
)
def test_options_that_do_not_go_together(capsys, options, cause):
    assert main(["testbed", str(STUDY), "--duration", "0", *options.split()]) == 2
    assert cause in capsys.readouterr().err
