"""The outages that are compared: their factors, the flows they interrupt, and the sheds they call for."""

import math
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.contingencies import expand
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.study.study import Study, outage_fault

# Pairs times buses. Each takes up to a microsecond, and all N-1 of 2,000 buses would make billions.
MOST_COMPARISONS = 30_000_000


@dataclass(frozen=True)
class Outages:
    """By outage. One that loses fewer branches than the widest is padded with zeros."""

    names: tuple[str, ...]
    factors: Floats  # [outage, branch, lost]
    flow_mw: Floats  # [outage, lost], the mean over the study's loads
    flow_covariance: Floats  # [outage, lost, lost]
    shed_mw: Floats  # [outage, bus], optimal at nominal load; NaN if there is no optimum


def choose_outages(study: Study, buses: int) -> tuple[list[Contingency], dict[str, list[str]]]:
    """The study's named outages that can be compared at so many buses, and the others by reason."""
    screen = Screen(study)
    entries = [entry for entry in study.settings.contingencies if not entry.pairs]
    listed = dict.fromkeys(outage for entry in entries for outage in expand(study, entry, screen))
    named = [outage for outage in listed if not outage_fault(study.case, outage)]  # at this operating point
    generators = [outage for outage in named if outage.generators]
    islanding = [c for c in named if not c.generators and study.power_flow(c).network.splits]
    unfit = {*generators, *islanding}
    fit = [outage for outage in named if outage not in unfit]
    flow = np.abs(study.nominal.from_mva.real)
    ranked = sorted(fit, key=lambda outage: -sum(flow[row - 1] for row in outage.branches))
    excess = set(ranked[math.isqrt(2 * MOST_COMPARISONS // max(buses, 1)) :])
    left_out = {"islanding": islanding, "generators": generators, "too_many": sorted(excess)}
    return [c for c in fit if c not in excess], {why: list(map(str, cs)) for why, cs in left_out.items()}


def model_outages(study: Study, chosen: list[Contingency]) -> Outages:
    grid, count = DcGrid(study.case), len(chosen)
    width = max((len(outage.branches) for outage in chosen), default=1)
    factors = np.zeros((count, len(study.case.branches), width))
    flow_mw, covariance = np.zeros((count, width)), np.zeros((count, width, width))
    nominal_mw = (study.nominal.from_mva - study.nominal.to_mva).real / 2
    pickup = np.maximum(study.power_flow().network.pmax_mw, 0.0)
    offset_mw, sigma_mw = _load_variation(study)
    for k, outage in enumerate(chosen):
        lost, size = [row - 1 for row in outage.branches], len(outage.branches)
        by_load = grid.load_factors(lost, pickup)
        factors[k, :, :size] = grid.outage_factors(lost)
        flow_mw[k, :size] = nominal_mw[lost] + by_load @ offset_mw
        covariance[k, :size, :size] = (by_load * sigma_mw**2) @ by_load.T
    sheds = np.array([_optimal_shed(study, outage) for outage in chosen]).reshape(count, len(pickup))
    return Outages(tuple(map(str, chosen)), factors, flow_mw, covariance, sheds)


def _load_variation(study: Study) -> tuple[Floats, Floats]:
    """By bus, in MW: the mean of the sampled load less the nominal one, and its standard deviation."""
    pd_mw, loads = study.case.buses.pd_mw, study.settings.loads
    varied_mw = pd_mw.copy()
    varied_mw[np.argsort(-pd_mw, kind="stable")[loads.largest or len(pd_mw) :]] = 0.0
    low, high = loads.scale
    return varied_mw * ((low + high) / 2 - 1), varied_mw * (high - low) / math.sqrt(12)


def _optimal_shed(study: Study, outage: Contingency) -> Floats:
    flow, pre = study.power_flow(outage), study.nominal
    unknown = np.full(len(pre.pd_mw), np.nan)
    try:
        solution = study.solver(flow.network).solve(pre, flow.solve(pre.pd_mw, pre.qd_mvar, start=pre))
    except CollapseError:
        return unknown
    return unknown if solution.status == "infeasible" else solution.shed_mw
