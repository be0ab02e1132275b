"""Bad readings and faulty peers that must not move a setpoint further than the manual says."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.reports import MAX_PRICE
from gridshed_agent.core.rounds import CorrectionPlan
from tests.support.feeder_line import OFFERS, P1, P2, QUIET, Plant, armed, line_card, peer_report

BOUND_MW = 0.25 * 90
ZEROS = {name: -value for name, value in QUIET.items()} | {P1: 106, P2: 24}


def crept_to_106_percent(**options):
    plant = armed(**options)
    for moved_mw in np.linspace(0, 26, 520):
        plant.play(0.1, moved_mw=moved_mw)
    return plant.play(3)


@pytest.mark.parametrize(("errors", "seconds"), [({P1: 60}, 0.1), (ZEROS, 0.1), (ZEROS, 3)])
def test_the_return_from_bad_readings_is_no_event_and_a_real_one_still_is(errors, seconds):
    plant = crept_to_106_percent().play(seconds, errors=errors).play(15, errors={})
    assert (plant.controller.watch.overload, plant.setpoint.latched) == (True, False)
    assert plant.play(30, moved_mw=45).loading < 1


def test_an_outage_during_frames_of_zeros_is_corrected():
    plant = armed().play(3, errors=ZEROS | {P1: 125, P2: 5}, moved_mw=45)
    assert plant.play(30, errors={}).loading < 1


def test_with_no_frequency_a_lone_sag_is_still_doubted_and_an_outage_corrected():
    unread = {"freq_hz": math.nan}
    lone, real = (Plant().play(5, errors=unread) for _ in range(2))
    assert not lone.play(20, errors=unread | {"vm_pu": -0.15}).setpoint.latched
    assert real.play(30, moved_mw=45).loading < 1


def test_an_agent_that_starts_into_an_overload_corrects_it_only_if_it_was_latched():
    fresh = Plant().play(20, moved_mw=45)
    assert (fresh.controller.watch.overload, fresh.whys) == (True, ["no_event"])
    memory = armed().play(6, moved_mw=30).controller.memory
    assert Plant(memory=memory).play(30, moved_mw=45).loading < 1


def test_a_peer_cannot_pass_its_bound_by_prices_of_alternating_sign():
    plant = armed(correction="peers")
    for branch in range(10, 20):
        plant.play(1, hearing=peer_report(75, sensitivity=(-1.0) ** branch, branch=branch))
    assert 0 < plant.setpoint.shed_mw <= BOUND_MW
    assert plant.controller.correction.refused == {9}


def test_a_peer_cannot_pass_its_bound_by_a_negative_price_that_has_expired():
    card = line_card(reserve=None, offers=replace(OFFERS, reserve_slope=(0, 0, 0)))
    plant = armed(correction="peers", card=card).play(1, hearing=peer_report(2000, sensitivity=-1.0)).play(70)
    assert 0 < plant.play(1, hearing=peer_report(2000, sensitivity=1.0)).setpoint.shed_mw <= BOUND_MW


def test_a_report_of_a_bus_that_the_grid_lacks_is_no_event():
    plant = crept_to_106_percent(correction="peers").play(15, hearing=peer_report(0, bus=99))
    assert not plant.setpoint.latched


def test_a_peers_highest_price_on_top_of_an_own_one_is_borne():
    plant = armed(correction=CorrectionPlan("peers", max_price=MAX_PRICE), effect=0.3).play(6, moved_mw=45)
    plant.play(1, hearing=peer_report(MAX_PRICE, sensitivity=0.0, branch=1)).play(25)
    assert plant.controller.correction.prices == {"branch_1": MAX_PRICE}
