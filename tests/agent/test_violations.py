"""How many MW of relief a violated line asks for."""

import numpy as np
import pytest

from gridshed_agent.core.card import Line
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.limits import LimitWatch
from gridshed_agent.core.violations import Surroundings
from tests.support.feeder_line import OFFERS, P1, QUIET, line_card


@pytest.mark.parametrize("current", [False, True])
@pytest.mark.parametrize("vm_pu", [0.92, 1.0, 1.05])
def test_the_excess_brings_the_line_to_its_target(current, vm_pu):
    decider = Decider(line_card(lines=(Line(1, 100.0, current=current),)), None)
    limit = LimitWatch(decider).limits[0]
    values = QUIET | {P1: -120.0, "vm_pu": vm_pu}
    level = limit.level_of(list(values.values()))
    snapshot = np.array(list(values.values()))
    violation = Surroundings(decider, OFFERS).violation(limit, (level, level, 0.98), snapshot, {})
    assert violation.excess_mw == pytest.approx(120 - 98 * (vm_pu if current else 1))
    values[P1] += violation.excess_mw
    assert limit.level_of(list(values.values())) == pytest.approx(0.98)
