"""A rating that is a current, from the case to the agent."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gridshed_agent.commands.check import _show_limits
from gridshed_agent.core.card import Line, ModelCard, SelfTest, Signal
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.limits import LimitWatch
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.learning.export import format_2_fields
from gridshed_trainer.ols.security import flow_mva, loading
from tests.support.small_raw import raw
from tests.support.studies import small_study
from tests.support.tiny_model import QUIET, tiny_card, tiny_decider

CURRENT = {"format_version": 2, "lines": (Line(1, 56.0, current=True),)}
MVA = math.hypot(50, 20)


@pytest.fixture(params=["0.95,0,0", "1.06,0,0"])
def study(tmp_path, request):
    (tmp_path / "grid.raw").write_text(raw(flags="1,1", tap=request.param))
    return small_study(tmp_path, case="grid.raw", dispatch="case", contingencies=[{"branches": [1]}])


def watched(watch, values, start_s=0, seconds=2):
    for tick in range(10 * seconds):
        watch.look(start_s + tick / 10, np.array(list(values.values())), None, False)
    return watch


def test_a_sample_without_action_holds_currents(study):
    layout, state = Layout(study.case), study.nominal
    packed = layout.pack(SimpleNamespace(pre=state, post=state, solution=None), 0.5)
    assert packed[layout.flow_rows] == pytest.approx(flow_mva(state))


def test_every_end_finds_the_loading_of_the_power_flow(study):
    meters = Meters(study.grid)
    for site in meters.sites:
        values = meters.read(study.nominal)[site.span]
        card = tiny_card(
            bus=site.number,
            signals=tuple(Signal(n, 1.0, v - 1, v + 1, v) for n, v in zip(site.signals, values, strict=True)),
            reserve=None,
            shed=None,
            self_tests=(SelfTest(tuple(values), tuple(values), (0, 0, 0, 0)),),
            **format_2_fields(study, site),
        )
        watch = LimitWatch(Decider(ModelCard.from_json(card.to_json()), None))
        levels = {x.branch - 1: x.level_of(values.tolist()) for x in watch.limits if x.branch}
        assert list(levels.values()) == pytest.approx(
            loading(study.nominal, study.limits)[list(levels)], 1e-4
        )


def test_a_card_without_currents_has_no_new_keys():
    card = tiny_card(format_version=2, lines=(Line(1, 56.0),))
    assert json.loads(card.to_json())["lines"] == [{"row": 1, "rating_mva": 56.0}]
    assert ModelCard.from_json(card.to_json()) == card
    for wrong in ({"current": "yes"}, {"far_ratio": 0}, {"far_ratio": math.nan}):
        with pytest.raises(ValueError, match=r"its line 1|finite"):
            replace(card, lines=(Line(1, 56.0, **wrong),))


@pytest.mark.parametrize("vm_pu", [0.93, 1.0, 1.05])
def test_the_alarm_the_metric_and_check_follow_the_voltage(capsys, vm_pu):
    values, expected = QUIET | {"vm_pu": vm_pu}, MVA / vm_pu / 56
    watch = watched(LimitWatch(tiny_decider(**CURRENT)), values)
    assert (watch.loadings[1], watch.overload) == (pytest.approx(expected), expected > 1)
    _show_limits(SimpleNamespace(model=SimpleNamespace(card=tiny_card(**CURRENT))), values)
    assert f"(a current), now at {expected:.1%}{': overloaded' * (expected > 1)}\n" in capsys.readouterr().out


@pytest.mark.parametrize("vm_pu", [0.0, math.nan])
def test_without_a_voltage_the_loading_is_unknown(vm_pu):
    watch = watched(LimitWatch(tiny_decider(**CURRENT)), QUIET | {"vm_pu": vm_pu})
    assert math.isnan(watch.loadings[1])
    assert not watch.overload


def test_a_voltmeter_that_drops_alone_gives_no_level_to_act_on():
    watch = watched(LimitWatch(tiny_decider(**CURRENT)), QUIET)
    watched(watch, QUIET | {"vm_pu": 0.85}, start_s=2)
    assert math.isnan(watch.limits[0].sound_level(4))


def test_a_new_model_may_turn_a_rating_into_a_current():
    watch = LimitWatch(tiny_decider(format_version=2, lines=(Line(1, 56.0),)))
    watch.use(tiny_decider(**CURRENT))
    assert watched(watch, QUIET | {"vm_pu": 0.93}).overload
