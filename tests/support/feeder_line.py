"""Bus 7 of the tiny model at the end of a line from bus 8, with actuators, as a plant for the correction.

Bus 7 draws over branch 1, which is rated 100 MVA, and over branch 2. Whatever it sheds or generates comes off
branch 1. Its network is left out, so that only the correction acts.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gridshed_agent.core.card import Line, ModelCard, SelfTest, Signal
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.factors import Factors, OfferTable, Sensitivity
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.core.rounds import CorrectionPlan
from gridshed_agent.core.rule import ReserveOffer, ShedOffer

P1, Q1, P2, Q2 = "branch_1_p_mw", "branch_1_q_mvar", "branch_2_p_mw", "branch_2_q_mvar"
QUIET = {"pd_mw": 180, "qd_mvar": 5, "vm_pu": 1, "freq_hz": 60, "pg_mw": 50, P1: -80, Q1: 0, P2: -50, Q2: -5}
TRIGGERS = {"vm_pu": 0.0015, "freq_hz": 0.015}
SHED = ShedOffer(a2=1.0, b2=35.0, share=0.5)
RESERVE = ReserveOffer(a1=2.0, pmin_mw=0.0, pmax_mw=200.0, up_mw=8.0)
# Buses 8 and 9 have nothing to offer.
OFFERS = OfferTable((7, 8, 9), (0.25, 0, 0), (50, 0, 0), (8, 0, 0), (0.5, 0, 0), (35, 0, 0), (90, 0, 0))
FRAME_S = 0.1


def line_card(**changes):
    signals = tuple(
        Signal(name, TRIGGERS.get(name, 0.7), -300, 300, value, 8 if name.startswith("branch") else None)
        for name, value in QUIET.items()
    )
    quiet, own = tuple(QUIET.values()), Factors((7,), (1.0,))
    card = ModelCard(
        "line", 7, signals, RESERVE, SHED, 0.5, 1.0, (SelfTest(quiet, quiet, (0, 0, 0, 0)),),
        format_version=2,
        lines=(Line(1, 100.0),),
        voltage_band_pu=(0.9, 1.1),
        sensitivities=(Sensitivity(1, own), Sensitivity(None, own, 0.001)),
        offers=OFFERS,
    )  # fmt: skip
    return replace(card, **changes)


def peer_report(price, bus=9, sensitivity=0.5, branch=5, reading=1.2):
    return Report(bus, (Violation(branch, reading, 20.0, price, Factors((7,), (sensitivity,))),))


class Plant:
    """`alpha` is what the network answers to any step; with 0 it finds each harmless."""

    def __init__(self, card=None, alpha=0.0, delay_s=0.3, effect=1.0, noise=0.0, **options):
        outputs = np.array([[alpha], [alpha], [float(bool(alpha))], [0.0]])
        self.decider = Decider(card or line_card(), lambda _: outputs)
        if isinstance(options.get("correction"), str):
            options["correction"] = CorrectionPlan(options["correction"])
        self.controller = Controller(self.decider, **options)
        self.now_s, self.rounds, self.reports = 0.0, [], []
        self.moved_mw = 0.0  # from branch 2 on to branch 1
        self.moved_mvar = 0.0  # likewise; above 0, it leaves the bus over branch 1
        self.sag_pu = 0.0
        self.errors = {}  # added to readings
        self._effect, self._noise, self._random = effect, noise, np.random.default_rng(0)
        self._orders = deque([(0.0, 0.0)] * round(delay_s / FRAME_S))
        self._shed_mw = self._reserve_mw = 0.0

    @property
    def setpoint(self):
        return self.controller.setpoint

    @property
    def loading(self):
        return (80 + self.moved_mw - self._effect * (self._shed_mw + self._reserve_mw)) / 100

    @property
    def vm_pu(self):
        return 1 - self.sag_pu + 0.002 * self._shed_mw

    @property
    def whys(self):
        return [str(done.why) for done in self.rounds]

    def snapshot(self):
        pd, pg, p1 = 180 - self._shed_mw, 50 + self._reserve_mw, -100 * self.loading
        values = QUIET | {"pd_mw": pd, "pg_mw": pg, P1: p1, P2: pg - pd - p1, "vm_pu": self.vm_pu}
        values |= {Q1: self.moved_mvar, Q2: QUIET[Q2] - self.moved_mvar}
        values |= {name: values[name] + error for name, error in self.errors.items()}
        noise = self._noise * self.decider.trigger / 7 * self._random.standard_normal(len(values))
        return self.decider.snapshot(values) + noise

    def play(self, seconds, hearing=None, taken_s=None, **changes):
        """`hearing` is a report that comes once a second."""
        vars(self).update(changes)
        for frame in range(round(seconds / FRAME_S)):
            self._orders.append((self.setpoint.shed_mw, self.setpoint.reserve_mw))
            self._shed_mw, reserve_mw = self._orders.popleft()
            self._reserve_mw += (reserve_mw - self._reserve_mw) * (1 - math.exp(-FRAME_S / 5))
            if hearing and frame % 10 == 0:
                self.controller.hear(self.now_s, hearing)
            self.controller.step(self.now_s, self.snapshot(), taken_s)
            self.rounds += self.controller.take_rounds()
            self.reports += filter(None, [self.controller.take_report()])
            self.now_s += FRAME_S
        return self


def armed(**options):
    return Plant(**options).play(3)
