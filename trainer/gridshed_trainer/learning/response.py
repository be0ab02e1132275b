"""A linear model of how the limits that matter answer the agents' errors, for the constraint loss.

Each limit is expressed as a stress, which is 1 at the limit. For one sample,
stress ≈ stress at the optimum + by_reserve · (r − r*) + by_shed · (s − s*).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.sensitivity import sensitivities
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.study.study import Study

_WATCHED_BRANCHES = 20
_WATCHED_VOLTAGES = 4
# A voltage 0.01 pu outside its band counts like a line 4% over its rating.
_STRESS_PER_PU = 4.0


class Response(NamedTuple):
    stress: Any  # [sample, limit], at the optimum
    outage: Any  # [sample], into the two arrays below; 0, which is all zeros, for a sample with no model
    by_reserve: Any  # [outage, limit, site], per MW
    by_shed: Any


def linearise(study: Study, dataset: Dataset, samples: Catalogue, sites: Sequence[Site]) -> Response:
    layout, limits = dataset.layout, study.limits
    rating = np.where(limits.rate_mva > 0, limits.rate_mva, np.inf)
    middle, half = (limits.vmax_pu + limits.vmin_pu) / 2, (limits.vmax_pu - limits.vmin_pu) / 2
    count = min(_WATCHED_BRANCHES, len(rating)) + min(_WATCHED_VOLTAGES, len(study.case.buses))
    stress, outage = np.zeros((len(dataset), count), np.float32), np.zeros(len(dataset), np.int32)
    by_action = [np.zeros((2, count, len(sites)))]
    columns = [site.index for site in sites]
    for scenario in np.unique(samples.scenario[samples.acts & samples.train]):
        first, last = np.flatnonzero(samples.scenario == scenario)[[0, -1]]
        values = dataset.read(slice(0, layout.size), slice(first, last + 1))
        acting = values[(samples.acts & samples.train)[first : last + 1]]
        load = values[:, layout.flow_rows] / rating
        offset = np.where(values[:, layout.voltage_rows] > 0, values[:, layout.voltage_rows] - middle, 0.0)
        learnt_from = samples.train[first : last + 1]
        branches = np.argsort(-load[learnt_from].max(axis=0))[:_WATCHED_BRANCHES]
        buses = np.argsort(-np.abs(offset[learnt_from]).max(axis=0))[:_WATCHED_VOLTAGES]
        side = np.sign(offset[learnt_from][:, buses].mean(axis=0))

        action = np.zeros((2, len(study.case.buses)))
        for site in layout.meters.sites:
            action[:, site.index] = acting[:, layout.label_rows(site)][:, 2:].mean(axis=0)
        try:
            slopes = _slopes(study, dataset.scenarios[scenario].contingency, action, branches, buses)
        except CollapseError:
            continue
        per_unit = np.concatenate((1 / rating[branches], side * _STRESS_PER_PU))
        by_action.append(slopes[:, :, columns] * per_unit[:, None])
        voltage_stress = 1 + (side * offset[:, buses] - half) * _STRESS_PER_PU
        stress[first : last + 1] = np.nan_to_num(np.hstack((load[:, branches], voltage_stress)))
        outage[first : last + 1] = len(by_action) - 1
    return Response(stress, outage, *np.array(by_action, dtype=np.float32).swapaxes(0, 1))


def _slopes(
    study: Study, contingency: Contingency, action: Floats, branches: Indices, buses: Indices
) -> Floats:
    """[reserve or shed, limit, bus], at nominal load with the outage's mean response carried out."""
    flow, pre = study.power_flow(contingency), study.nominal
    post = flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
    found = sensitivities(flow, carry_out(flow, pre, post, action[0], action[1]), branches, buses)
    has_units = flow.network.pmax_mw > 0
    by_reserve = np.vstack((found.flow_by_reserve, found.vm_by_reserve)) * has_units
    return np.array((by_reserve, np.vstack((found.flow_by_shed, found.vm_by_shed))))
