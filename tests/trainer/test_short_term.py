"""The first seconds after an event: their power flow, and what a dataset keeps of them."""

from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.signals import PD, PG, VM
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.machines import draw_injections
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.observed import observed
from gridshed_trainer.data.plan import DISTURBANCES, Kind
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.short_term import Injections, ShortTermFlow
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.learning.ranged.ambient import circuits, moved
from tests.support.studies import small_study

OVERLOADING, SPLITTING, DARKENING = Contingency((2,)), Contingency((16,)), Contingency((34,))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def after(study, contingency):
    steady, pre = study.power_flow(contingency), study.nominal
    return ShortTermFlow(steady.network), steady.solve(pre.pd_mw, pre.qd_mvar)


def readings(study, kind, contingency, count):
    """The steady state's, and `count` draws of what is observed, with the event."""
    meters, event = Meters(study.case), Simulator(study, contingency).event(kind, stream(0))
    seen = np.array([observed(kind, event, contingency, meters, stream(i)) for i in range(count)])
    return meters, event, seen


@pytest.mark.parametrize("contingency", [OVERLOADING, SPLITTING, DARKENING, Contingency(generators=(3,))])
def test_a_solution_obeys_the_network_and_every_unit_and_load(study, contingency):
    flow, post = after(study, contingency)
    case, live = study.case, post.energised
    for seed in range(5):
        output_mw = flow.network.surviving_output(study.nominal)
        given = draw_injections(flow, study.nominal, post, output_mw, 2, stream(seed))
        state = flow.solve(given, post)
        leaving = (case.buses.gs_mw - 1j * case.buses.bs_mvar) * state.vm_pu**2
        np.add.at(leaving, case.branches.from_bus, state.from_mva)
        np.add.at(leaving, case.branches.to_bus, state.to_mva)
        net = state.pg_mw - state.pd_mw + 1j * (state.qg_mvar - state.qd_mvar)
        assert leaving == pytest.approx(net, abs=0.01)
        ratio, fall = state.vm_pu / given.vm_pu, given.vm_pu - state.vm_pu
        assert state.pd_mw == pytest.approx(given.pd_mw * ratio**given.p_exponent)
        assert state.qd_mvar == pytest.approx(given.qd_mvar * ratio**given.q_exponent)
        assert state.qg_mvar[live] == pytest.approx((given.qg_mvar + given.stiffness_mvar * fall)[live])
        units = given.share > 0
        assert np.ptp((state.pg_mw - given.pg_mw)[units] / given.share[units]) < 1e-9


def stiff(flow, post):
    """Constant-power loads, and units that hold the voltages of `post`."""
    nothing, network = np.zeros(len(post.vm_pu)), flow.network
    loads = post.pd_mw, post.qd_mvar, nothing, nothing
    return Injections(
        post.vm_pu, *loads, network.schedule_mw, nothing, network.pmax_mw, 1e8 * network.regulated
    )


def test_stiff_units_and_constant_loads_give_the_steady_state(study):
    flow, post = after(study, OVERLOADING)
    state = flow.solve(
        stiff(flow, post), replace(post, vm_pu=study.nominal.vm_pu, va_rad=study.nominal.va_rad)
    )
    assert np.abs(post.from_mva - study.nominal.from_mva).max() > 50
    assert state.from_mva == pytest.approx(post.from_mva, abs=0.02)


def test_a_load_that_cannot_be_served_is_a_collapse(study):
    flow, post = after(study, OVERLOADING)
    with pytest.raises(CollapseError):
        flow.solve(replace(stiff(flow, post), pd_mw=20 * post.pd_mw), post)


def test_a_fault_is_felt_less_with_distance(study):
    flow, post = after(study, Contingency())
    dip = flow.dip(post, 29, 300.0 * flow.network.regulated)
    assert 1 == dip[29] > dip[28] > dip[26] > dip[5] > dip[0] > 0


@pytest.mark.parametrize(
    "kind", [Kind.OUTAGE, Kind.RECLOSURE, Kind.ACTION, Kind.PASSING_FAULT, *DISTURBANCES]
)
def test_what_is_observed_varies_and_keeps_the_balance_of_each_bus(study, kind):
    intact = kind in (Kind.PASSING_FAULT, *DISTURBANCES)
    meters, _, seen = readings(study, kind, Contingency() if intact else OVERLOADING, 20)
    for site in meters.sites:
        signs = [name.endswith("_mw") * (1 if name == PG else -1) for name in site.signals]
        # A condenser has no meter for the power of its inertia.
        if PG in site.signals or site.index not in study.case.generators.bus:
            assert seen[:, site.span] @ signs == pytest.approx(0, abs=0.01)
    voltages = seen[:, [site.span.start + site.signals.index(VM) for site in meters.sites]]
    assert 1e-6 < voltages.std(axis=0).max() < 0.05


def test_a_quiet_period_is_observed_as_it_is(study):
    meters, event, seen = readings(study, Kind.QUIET, Contingency(), 30)
    assert (seen == meters.read(event.post)).all()


def test_a_slow_bus_sees_the_sheds_of_the_others_and_not_its_own(study):
    meters, event, seen = readings(study, Kind.OUTAGE, OVERLOADING, 200)
    site = max(meters.sites, key=lambda site: event.solution.shed_mw[site.index])
    steady, own = meters.read(event.post)[site.span], seen[:, site.span]
    load, line = site.signals.index(PD), site.signals.index("branch_5_p_mw")
    assert own[:, load].min() > steady[load] - 0.5 * event.solution.shed_mw[site.index]
    same_load = own[own[:, load] == steady[load]]
    assert 0.03 < np.mean(np.abs(same_load[:, line] - steady[line]) > 0.5) < 0.3


def test_ambient_movement_scales_a_circuit_as_one_and_leaves_the_voltage():
    signals = (PD, "qd_mvar", VM, "freq_hz", "branch_1_p_mw", "branch_1_q_mvar")
    pre, draws = np.tile((50, 10, 1, 60, -50, -10.0), (4000, 1)), stream(0).standard_normal((2, 4000, 6))
    shares = moved(pre, 0 * pre, np.array([[0.004, 0.003]]), circuits(signals, 6), draws) / pre
    assert shares.std(axis=0) == pytest.approx((0.005, 0.005, 0, 0, 0.005, 0.005), rel=0.05)
    assert shares[:, [0, 4]] == pytest.approx(shares[:, [1, 5]])
    assert np.corrcoef(shares[:, 0], shares[:, 4])[0, 1] == pytest.approx(0.64, abs=0.04)


def test_the_steady_state_alone_is_another_dataset(tmp_path):
    points = [{"level": [0.9, 1.0], "short_term": wanted} for wanted in (True, False)]
    assert len({fingerprint(small_study(tmp_path, operating_points=each)) for each in points}) == 2
