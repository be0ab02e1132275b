"""The time-domain plant, on ANDES itself."""

import sys

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.dynamics import library
from gridshed_trainer.dynamics.loads import Demand
from gridshed_trainer.dynamics.plant import LostSynchronism, Switching, TimeDomainPlant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from tests.support.studies import small_study

CONSTANT_POWER = (0.0, 0.0)
BRANCH_2, BRANCH_7 = Contingency((2,)), Contingency((7,))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """MATPOWER's IEEE 30 has six units with room in P and Q."""
    return small_study(tmp_path_factory.mktemp("study"), case="matpower:case30", dispatch="case")


def plant_of(study, *script, seed=0, exponents=CONSTANT_POWER, rate=30):
    rng = np.random.default_rng(seed)
    return TimeDomainPlant(study, study.nominal, script, rng, None, rate, load_exponents=exponents)


def run(plant, seconds):
    return [plant.step() for _ in range(round(30 * seconds))]


def steady(study, outage):
    pre = study.nominal
    return study.power_flow(outage).solve(pre.pd_mw, pre.qd_mvar, start=pre)


def test_a_trial_from_rest_through_a_fault_to_relief(study):
    pre, post = study.nominal, steady(study, BRANCH_7)
    plant = plant_of(study, Switching(1.0, BRANCH_7, fault_bus=3))
    for frame in run(plant, 29 / 30):
        for name in ("vm_pu", "freq_hz", "pd_mw", "pg_mw", "qg_mvar", "from_mva", "to_mva"):
            assert getattr(frame, name) == pytest.approx(getattr(pre, name), abs=1e-5)

    faulted, cleared = run(plant, 0.1), run(plant, 25)
    assert max(frame.vm_pu[3] for frame in faulted) < 0.6
    assert all(frame.from_mva[6] != 0 for frame in faulted)
    assert all(frame.from_mva[6] == 0 for frame in cleared)
    assert abs(faulted[0].freq_hz[3] - pre.freq_hz[3]) > 0.1
    flows_mw = np.array([frame.from_mva.real for frame in cleared])
    assert np.ptp(flows_mw[15:75], axis=0).max() > 20 * np.ptp(flows_mw[-60:], axis=0).max()
    assert np.abs(post.from_mva - pre.from_mva).max() > 15
    assert flows_mw[-1] == pytest.approx(post.from_mva.real, abs=0.3)

    reserve_mw, shed_mw = np.zeros((2, 30))
    reserve_mw[[0, 1]], shed_mw[7] = (-16, 10), 6
    plant.order(reserve_mw, shed_mw)
    frames = run(plant, 30)
    assert [frame.pd_mw[7] for frame in frames[7:9]] == pytest.approx([30, 24])
    assert frames[-1].qd_mvar[7] == pytest.approx(24)
    moved_mw = [frames[30 * s - 1].pg_mw[1] - cleared[-1].pg_mw[1] for s in (5, 30)]
    assert 0.5 < moved_mw[0] / moved_mw[1] < 0.75
    relieved = carry_out(study.power_flow(BRANCH_7), pre, post, reserve_mw, shed_mw)
    assert frames[-1].pg_mw == pytest.approx(relieved.pg_mw, abs=0.3)


def test_a_lost_unit_is_made_up_by_droop(study):
    outage = Contingency(generators=(5,))
    last, post = run(plant_of(study, Switching(0.0, outage)), 40)[-1], steady(study, outage)
    assert last.pg_mw[22] == 0
    assert last.pg_mw.sum() == pytest.approx(post.pg_mw.sum(), abs=0.2)
    drop_hz = [study.nominal.freq_hz[0] - state.freq_hz[0] for state in (last, post)]
    assert drop_hz[0] == pytest.approx(drop_hz[1], rel=0.3)


def test_a_spur_goes_dark_stays_so_after_a_failed_reclosure_and_returns(study):
    spur, pre = Contingency((34,)), study.nominal  # to bus 26
    script = Switching(0.0, spur), Switching(1.0, spur, spur, fault_bus=25), Switching(2.0, closes=spur)
    frames = run(plant_of(study, *script), 25)
    for dark in frames[15], frames[45]:
        assert (dark.energised[25], dark.vm_pu[25], dark.freq_hz[25], dark.pd_mw[25]) == (False, 0, 0, 0)
        assert dark.lost_load_mw == pytest.approx(3.5)
    assert frames[30].vm_pu[24] < 0.9 * pre.vm_pu[24]
    assert frames[-1].from_mva == pytest.approx(pre.from_mva, abs=0.05)


def test_an_island_that_its_unit_cannot_carry_goes_dark_alone(study):
    # Buses 12 to 20 have 53 MW of load, and the unit at bus 13 gives 40 MW at most.
    frames = run(plant_of(study, Switching(0.0, Contingency((15, 25, 26, 30)))), 10)
    assert frames[15].energised.all()
    assert frames[15].freq_hz[12] < 59.5 < frames[15].freq_hz[0]
    assert np.flatnonzero(~frames[-1].energised).tolist() == list(range(11, 20))


def test_loads_follow_the_voltage(study):
    frame = run(plant_of(study, Switching(0.0, Contingency((10,))), exponents=(1.0, 2.0)), 1)[-1]
    ratio = frame.vm_pu[7] / study.nominal.vm_pu[7]
    assert ratio < 0.95
    assert (frame.pd_mw[7], frame.qd_mvar[7]) == pytest.approx((30 * ratio, 30 * ratio**2))


def test_the_frame_rate_does_not_change_the_solution(study):
    slow, fast = (plant_of(study, Switching(0.1, BRANCH_2), rate=rate) for rate in (10, 120))
    at_10, at_120 = [slow.step() for _ in range(20)], [fast.step() for _ in range(240)]
    for one, other in zip(at_10, at_120[11::12], strict=True):
        assert one.from_mva == pytest.approx(other.from_mva, abs=1e-6)


def test_each_seed_has_its_own_machines(study):
    first, again, other = (plant_of(study, seed=seed).machines for seed in (1, 1, 2))
    assert first == again != other


def test_a_long_fault_loses_synchronism(study):
    with pytest.raises(LostSynchronism):
        run(plant_of(study, Switching(0.0, fault_bus=1, fault_s=1.5)), 4)


def test_the_slope_of_a_demand_is_its_derivative():
    demand, vm_pu = Demand(np.full(3, 1.02), (0.6, 1.7)), np.array([0.3, 0.8, 1.1])
    demand.load[:], demand.injected[:], demand.fault[:] = [[1.0], [0.4]], [[0.3], [0.1]], 2.0
    step = (demand.drawn(vm_pu + 1e-6)[0] - demand.drawn(vm_pu - 1e-6)[0]) / 2e-6
    assert demand.drawn(vm_pu)[1] == pytest.approx(step, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"opens": Contingency((42,))}, "no branch 42"),
        ({"fault_bus": 30}, "no bus of index 30"),
        ({"closes": Contingency(generators=(1,))}, "cannot be closed"),
        ({"fault_s": 0.0}, "longer than 0 s"),
    ],
)
def test_a_script_that_the_case_cannot_play_is_refused(study, keys, cause):
    with pytest.raises(ValueError, match=cause):
        plant_of(study, Switching(1.0, **keys))


def test_without_andes_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "andes", None)
    with pytest.raises(InputError, match=r"pip install '\.\[dynamics\]'"):
        library.require_andes()


def test_a_condenser_cannot_reverse_its_field(tmp_path):
    machines = plant_of(small_study(tmp_path, case="pglib:case30_ieee")).machines.values()
    floors = [m.exciter.values.get("EMIN", m.exciter.values.get("VRMIN")) for m in machines if not m.governor]
    assert len(floors) == 4
    assert min(floors) > 0
