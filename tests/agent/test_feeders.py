"""The choice of feeders."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.core.feeders import Feeder, SiteLimits, close_down_to, open_for, total_mw
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import load_settings
from tests.support.event_rig import armed
from tests.support.tiny_model import stepped

TABLE = (
    Feeder("pumps", 7),
    Feeder("mill", 4),
    Feeder("depot", 2.5),
    Feeder("north", 9, priority=2),
    Feeder("south", 1, priority=2),
    Feeder("hospital", 5, critical=True),
)


def names(feeders):
    return " ".join(feeder.name for feeder in feeders)


@pytest.mark.parametrize(
    ("shed_mw", "limit_mw", "tolerance_mw", "expected"),
    [
        (0, math.inf, 0, ""),
        (0.1, math.inf, 0, "depot"),
        (0.1, math.inf, 0.5, ""),
        (5, math.inf, 0, "mill depot"),
        (9, math.inf, 0, "pumps depot"),
        (14, math.inf, 0, "mill north south"),
        (40, math.inf, 0, "pumps mill depot north south"),
        (5, 6, 0, "mill south"),
        (6, 6, 0, "mill south"),
        (0.5, 0.5, 0, ""),
    ],
)
def test_the_choice(shed_mw, limit_mw, tolerance_mw, expected):
    assert names(open_for(shed_mw, (), SiteLimits(limit_mw, TABLE, tolerance_mw))) == expected


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    rows=st.lists(st.tuples(st.integers(1, 80), st.integers(1, 3), st.booleans()), max_size=7),
    shed=st.integers(1, 200),
    limit=st.integers(0, 300),
)
def test_the_choice_matches_a_search_of_all_sets(rows, shed, limit):
    table = tuple(Feeder(str(i), size / 4, *rest) for i, (size, *rest) in enumerate(rows))
    chosen = open_for(shed / 4, (), SiteLimits(limit / 4, table))
    free = [feeder for feeder in table if not feeder.critical]
    sets = [s for n in range(8) for s in itertools.combinations(free, n) if total_mw(s) <= limit / 4]

    def rank(feeders):
        if total_mw(feeders) < shed / 4:
            return (math.inf, -total_mw(feeders))
        return (max(feeder.priority for feeder in feeders), total_mw(feeders))

    assert set(chosen) in map(set, sets)
    assert rank(chosen) == min(map(rank, sets))


def test_a_later_event_closes_nothing_and_counts_from_what_is_really_off():
    rig = armed(limits=SiteLimits(feeders=TABLE)).play(4, stepped(p=16))
    assert (rig.shed_mw, names(rig.controller.setpoint.feeders)) == (8, "pumps depot")
    held = rig.play(1, stepped(p=22)).controller.setpoint
    assert (held.shed_mw, names(held.feeders), held.shortfall_mw) == (12.5, "pumps depot mill", 0)


def test_the_most_important_feeders_are_closed_first():
    assert names(close_down_to(12, TABLE[:5])) == "pumps mill depot"
    assert names(close_down_to(14, TABLE[:5])) == "pumps mill depot north"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feeders:\n- {name: a, size_mw: 1}\n- {name: a, size_mw: 2}", r":6: feeders\[1\].name: each feeder"),
        ("feeders:\n- {name: a, size_mw: 4500}", r":5: feeders\[0\].size_mw: must be from 0.001 to 500 MW"),
        ("restore: {stages: 0}", ":4: restore: stages must be above 0"),
        ("timing: {swing_s: -1}", ":4: timing: swing_s must be at least 0"),
    ],
)
def test_a_bad_setting_is_located(tmp_path, text, message):
    path = tmp_path / "agent.yaml"
    path.write_text(f"model: m.onnx\nmode: active\nsources: [{{type: mqtt, topic: t}}]\n{text}\n")
    with pytest.raises(InputError, match=message):
        load_settings(path, AgentConfig)
