"""Automatic restoration with the shipped models of IEEE 118 and a power flow, when actuators are late."""

from collections import defaultdict

from gridshed_agent.core.restoration import RestorePlan
from gridshed_agent.model import load_model
from gridshed_agent.simulation import Simulation
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.plant import Action, Plant
from tests.support.studies import ROOT


def test_the_shed_stays_while_branch_104_is_out_and_actuators_are_8_s_late():
    plant = Plant(load_study(ROOT / "configs/studies/ieee118.yaml"), Contingency((104,)))
    deciders = [load_model(path).decider for path in (ROOT / "models/ieee118").glob("bus_*.onnx")]
    simulation = Simulation(deciders, plan=RestorePlan(automatic=True, hold_s=15, interval_s=5))
    orders, totals_mw = defaultdict(dict), []
    for frame in range(450):
        now_s = frame / 10
        if frame == 20:
            plant.switch(now_s, tripped=True)
        if frame in orders:
            plant.act(now_s, orders[frame])
        true = plant.true_values(now_s)
        readings = {bus: plant.measure(bus, true) for bus in simulation.outputs}
        for bus, output in simulation.step(now_s, readings).items():
            orders[frame + 80][bus] = Action(output.shed_mw, output.reserve_mw)
        totals_mw.append(sum(output.shed_mw for output in simulation.outputs.values()))
    assert totals_mw[-1] == max(totals_mw) > 300
