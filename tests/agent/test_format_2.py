"""Model format 2: its card, and the reserve that counts from the output after the event."""

import json
from dataclasses import replace

import pytest

from gridshed_agent.core.card import Line, ModelCard
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.rule import ReserveOffer
from tests.support.event_rig import Rig
from tests.support.tiny_model import QUIET, stepped, tiny_card, tiny_decider

ADDED = {"lines": (Line(1, 120.0),), "voltage_band_pu": (0.9, 1.1), "trained_for": "70% to 103% of the load"}
CARD = tiny_card(format_version=2, **ADDED)


def test_a_card_comes_back_as_it_was_written():
    assert ModelCard.from_json(CARD.to_json()) == CARD


def test_format_1_is_the_default_and_has_none_of_the_new_keys():
    written = json.loads(tiny_card().to_json())
    assert (written["format_version"], written.keys() & ADDED) == (1, set())
    assert ModelCard.from_json(json.dumps(written | {"format_version": 2})) == tiny_card(format_version=2)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"format_version": 3}, "format version 3 and this release reads versions 1 to 2"),
        ({"format_version": True}, "format version True"),
        ({"format_version": 1}, "version 1, which has no lines, voltage_band_pu, trained_for"),
        ({"lines": [{"row": 2, "rating_mva": 5}]}, "line 2 .* not among its signals"),
        ({"lines": [{"row": 1, "rating_mva": 5}] * 2}, "listed twice"),
        ({"lines": [{"row": 1, "rating_mva": 0}]}, "not positive"),
        ({"lines": [{"row": 1, "rating_mva": "high"}]}, "not a finite number"),
        ({"lines": [1]}, "malformed"),
        ({"voltage_band_pu": [1.1, 0.9]}, "voltage band"),
        ({"voltage_band_pu": [0.9]}, "voltage band"),
        ({"trained_for": 3}, "not text"),
    ],
)
def test_a_bad_card_is_refused_with_the_cause(fields, cause):
    with pytest.raises(ValueError, match=cause):
        ModelCard.from_json(json.dumps(json.loads(CARD.to_json()) | fields))


@pytest.mark.parametrize(
    ("pmin", "before", "after", "step", "format_1", "format_2"),
    [
        pytest.param(0, 150, 152, 20, 5, 5, id="room to spare"),
        pytest.param(0, 190, 197, 40, 8, 3, id="the governor took most of the room"),
        pytest.param(50, 52, 56, -40, -2, -6, id="the governor made room downwards"),
        pytest.param(0, 150, 0.1, 40, 8, 0, id="tripped"),
        pytest.param(50, 0, 0.1, 40, 8, 0, id="not committed"),
        pytest.param(0, 0, 0.1, 40, 8, 8, id="running with no output"),
        pytest.param(50, 20, 20, 40, 8, 8, id="some units committed, up"),
        pytest.param(50, 20, 20, -40, 0, 0, id="some units committed, down"),
    ],
)
def test_the_bounds_of_the_reserve(pmin, before, after, step, format_1, format_2):
    states = QUIET | {"pg_mw": before}, stepped(p=step) | {"pg_mw": after}
    for version, expected in ((1, format_1), (2, format_2)):
        offer = ReserveOffer(a1=2.0, pmin_mw=pmin, pmax_mw=200.0, up_mw=8.0)
        decider = tiny_decider(format_version=version, reserve=offer, gate_min=-100)
        pre, post = map(decider.snapshot, states)
        rig = Rig()
        rig.controller = Controller(decider)
        latched = rig.play(1.2, states[0]).play(1, states[1]).controller.setpoint
        many = decider.decide_many(pre[None], post[None])
        figures = [decider.decide(pre, post).reserve_mw, many.reserve_mw[0], latched.reserve_mw]
        assert figures == pytest.approx([expected] * 3)


@pytest.mark.parametrize("carried_out_mw", [0, 3])
@pytest.mark.parametrize(("second_mw", "expected"), [(0, 10), (4, 6), (None, 0)])
def test_a_later_event_counts_the_governors_and_not_the_own_reserve(carried_out_mw, second_mw, expected):
    rig = Rig()
    rig.controller = Controller(tiny_decider(format_version=2, reserve=replace(CARD.reserve, up_mw=20.0)))
    rig.play(2, stepped(pg_mw=38)).play(1, stepped(p=12, pg_mw=40))
    assert rig.controller.setpoint.reserve_mw == 3
    output = 40 + carried_out_mw
    rig.play(3, stepped(p=12, pg_mw=output))
    rig.play(1, stepped(p=92, pg_mw=-150 if second_mw is None else output + second_mw))
    assert rig.controller.setpoint.reserve_mw == pytest.approx(expected)
