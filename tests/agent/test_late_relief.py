"""Restoration when actions arrive late, when an event is in doubt, and while a limit is violated."""

import pytest

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.factors import Factors
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.core.restoration import Progress, RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan
from tests.support.event_rig import Rig, armed
from tests.support.tiny_model import QUIET, stepped, tiny_decider
from tests.support.tiny_pair import CORRECTS

AUTOMATIC = RestorePlan(automatic=True, hold_s=20, stages=4, interval_s=10)
COMMANDED = RestorePlan(hold_s=20, stages=4, interval_s=10)


def play(rig, *scenes):
    for seconds, steps in scenes:
        rig.play(seconds, stepped(**steps))
    return rig


@pytest.mark.parametrize(
    "scenes",
    [
        [(9, {"p": 20}), (60, {"p": 3})],
        [(9, {"p": 20}), (15, {"p": 17}), (15, {"p": 14}), (60, {"p": 2})],
        [(40, {"p": 20}), (60, {"p": 0, "pd_mw": -10})],
        [(40, {"p": 20}), (9, {"p": 23}), (60, {"p": 4})],
    ],
    ids=["8 s late", "later rounds", "its own shed, very late", "others act on a later event"],
)
def test_relief_is_not_taken_for_the_line_coming_back(scenes):
    rig = play(armed(plan=AUTOMATIC), *scenes)
    rig.controller.restore(rig.now_s)
    play(rig, (15, scenes[-1][1]))
    assert (rig.shed_mw, rig.controller.restoration.cause) == (10, "the outage still shows")


def test_a_restart_before_the_actions_arrive_waits_for_them_again():
    memory = play(armed(), (7, {"p": 20})).controller.memory
    assert play(Rig(memory=memory, plan=AUTOMATIC), (3, {"p": 20}), (60, {"p": 3})).shed_mw == 10


def test_after_late_relief_the_line_coming_back_still_restores():
    rig = play(armed(plan=AUTOMATIC), (9, {"p": 20}), (30, {"p": 3}))
    for _ in range(50):
        rig.play(1, stepped(p=-1.5 * rig.shed_mw))
    assert rig.shed_mw == 0


@pytest.mark.parametrize("plan", [AUTOMATIC, COMMANDED])
@pytest.mark.parametrize("cause", ["an event that could not be decided", "blocked"])
def test_doubt_and_a_block_stop_a_pending_restoration(plan, cause):
    rig = play(armed(plan=plan), (8, {"p": 20}), (3, {}))
    if plan is COMMANDED:
        rig.controller.restore(rig.now_s)
    if cause == "blocked":
        rig.controller.block()
        rig.controller.arm()
    else:
        rig.play(3, stepped(q=40))
    restoration = rig.play(40, QUIET).controller.restoration
    assert (rig.shed_mw, restoration.progress, restoration.cause) == (10, Progress.STOPPED, cause)


def test_an_event_that_acts_does_not_drop_a_command_in_silence():
    rig = play(armed(plan=COMMANDED), (8, {"p": 20}))
    rig.controller.restore(rig.now_s)
    assert play(rig, (3, {"p": 30})).controller.restoration.cause == "a new event"


@pytest.mark.parametrize("whose", ["own", "peer"])
def test_no_stage_is_forced_while_a_limit_is_violated(whose):
    rig, report = Rig(), Report(8, (Violation(5, 1.2, 20.0, 0.0, Factors((8,), (0.5,))),))
    rig.controller = Controller(tiny_decider(**CORRECTS), plan=COMMANDED, correction=CorrectionPlan("peers"))
    play(rig, (2, {}), (4, {"p": 20}))
    rig.controller.restore(rig.now_s, force=True)
    for _ in range(40):
        if whose == "peer":
            rig.controller.hear(rig.now_s, report)
        rig.play(1, stepped(p=20, vm_pu=0.12 * (whose == "own")))
    assert rig.shed_mw == 10
    assert play(rig, (20, {"p": 20})).shed_mw < 10
