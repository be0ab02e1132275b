"""Fresh outages, with each strategy's actions put through the AC power flow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.rule import reserve_bounds
from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.evaluation.baselines import relay_shed, uniform_shed
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study

NO_ACTION, OPTIMUM, AGENTS = "no_action", "optimum", "agents"
_DOUBLE_NOISE = "agents_double_noise"
_DEAD = {"agents_5pct_dead": 0.05, "agents_20pct_dead": 0.2}
STRATEGIES = (NO_ACTION, OPTIMUM, AGENTS, *_DEAD, _DOUBLE_NOISE, "relays", "uniform")


class Result(NamedTuple):
    solved: bool  # False if the grid collapses, or the optimum does not exist
    secure: bool
    loading: float  # of the worst line
    shed_mw: float
    cost_per_hour: float


@dataclass(frozen=True)
class Sample:
    contingency: Contingency
    simulator: Simulator
    pre: State
    post: State


@dataclass(frozen=True)
class Trial:
    contingency: Contingency
    splits: bool
    harmless: bool
    lost_load_mw: float
    alarms: int
    results: dict[str, Result]
    shed_by_bus: dict[str, Floats]  # of the agents and of the optimum


@dataclass(frozen=True)
class TrialTask:
    outages: tuple[tuple[Contingency, int, int], ...]  # each with the range of its samples


def run_trials(fleet: Fleet, task: TrialTask) -> list[Trial]:
    """A sample with no power flow after the outage gives no trial."""
    study, samples = fleet.study, draw_samples(fleet.study, task)
    if not samples:
        return []
    pre = np.array([fleet.meters.read(sample.pre) for sample in samples])
    post = np.array([fleet.meters.read(sample.post) for sample in samples])
    rng = stream(study.settings.seed, "evaluation", study.settings.evaluation.seed, task)
    agents, noisier = fleet.act(pre, post, rng), fleet.act(pre, post, rng, noise_scale=2.0)
    trials = []
    for i, sample in enumerate(samples):
        actions = {
            AGENTS: (agents.reserve_mw[i], agents.shed_mw[i]),
            _DOUBLE_NOISE: (noisier.reserve_mw[i], noisier.shed_mw[i]),
        }
        for name, share in _DEAD.items():
            alive = rng.random(len(study.case.buses)) >= share
            actions[name] = (agents.reserve_mw[i] * alive, agents.shed_mw[i] * alive)
        trials.append(judge(study, sample, actions | _baselines(study, sample), int(agents.alarm[i].sum())))
    return trials


def draw_samples(study: Study, task: TrialTask) -> list[Sample]:
    """From a stream that no dataset uses."""
    samples = []
    for contingency, start, stop in task.outages:
        simulator = Simulator(study, contingency, margin=0.0)
        for index in range(start, stop):
            rng = stream(
                study.settings.seed, "evaluation", study.settings.evaluation.seed, contingency, index
            )
            try:
                samples.append(Sample(contingency, simulator, *simulator.states(rng)))
            except SampleError:
                continue
    return samples


def judge(study: Study, sample: Sample, actions: Mapping[str, tuple[Floats, Floats]], alarms: int) -> Trial:
    """Carry out each (reserve, shed), beside no action and the central optimum at zero margin."""
    nothing = np.zeros(len(study.case.buses))
    results = {NO_ACTION: _result(study, sample, nothing, nothing)}
    for name, action in actions.items():
        results[name] = _result(study, sample, *action) if np.any(action) else results[NO_ACTION]
    best, best_shed = results[NO_ACTION], nothing
    if not best.secure:
        solution = sample.simulator.solver.solve(sample.pre, sample.post)
        best = best._replace(solved=False)
        if solution.status == "optimal":
            rated = study.limits.rate_mva > 0
            worst = float((solution.flow_mva[rated] / study.limits.rate_mva[rated]).max(initial=0))
            best_shed = solution.shed_mw
            best = Result(True, True, worst, float(best_shed.sum()), solution.cost_per_hour)
    return Trial(
        sample.contingency,
        sample.simulator.flow.network.splits,
        is_harmless(sample.post, study.limits),
        sample.post.lost_load_mw,
        alarms,
        results | {OPTIMUM: best},
        {AGENTS: actions[AGENTS][1].astype(np.float32), OPTIMUM: best_shed.astype(np.float32)},
    )


def _baselines(study: Study, sample: Sample) -> dict[str, tuple[Floats, Floats]]:
    grid, sheddable = (sample.simulator.flow, sample.pre, sample.post), study.prices.shed_share
    nothing = np.zeros_like(sheddable)
    secure = is_secure(sample.post, study.limits)
    return {
        "relays": (nothing, relay_shed(*grid, sheddable)),
        "uniform": (nothing, nothing if secure else uniform_shed(*grid, sheddable, study.limits)),
    }


def _result(study: Study, sample: Sample, reserve_mw: Floats, shed_mw: Floats) -> Result:
    flow, state, cost = sample.simulator.flow, sample.post, 0.0
    if reserve_mw.any() or shed_mw.any():
        reserve, shed = offers(flow.network, study.prices)
        # An agent asks for the reserve of all its units, and only the surviving ones deliver.
        reserve_mw = np.clip(reserve_mw, *reserve_bounds(reserve, flow.network.surviving_output(sample.pre)))
        cost = float((reserve.a1 * reserve_mw**2 + (shed.a2 * shed_mw + shed.b2) * shed_mw).sum())
        try:
            state = carry_out(flow, sample.pre, sample.post, reserve_mw, shed_mw)
        except CollapseError:
            return Result(False, False, np.nan, float(shed_mw.sum()), cost)
    worst = float(loading(state, study.limits).max(initial=0))
    return Result(True, is_secure(state, study.limits), worst, float(shed_mw.sum()), cost)
