"""Fresh outages decided on two snapshots, with each strategy's actions put through the AC power flow."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.rule import reserve_bounds
from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.evaluation.baselines import relay_shed, uniform_shed
from gridshed_trainer.evaluation.fleet import Actions, Fleet
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import Study, outage_fault

NO_ACTION, OPTIMUM, AGENTS, UNIFORM = "no_action", "optimum", "agents", "uniform"
_DOUBLE_NOISE, _RELAYS = "agents_double_noise", "relays"
_DEAD = {"agents_5pct_dead": 0.05, "agents_20pct_dead": 0.2}
STRATEGIES = (NO_ACTION, OPTIMUM, AGENTS, *_DEAD, _DOUBLE_NOISE, _RELAYS, UNIFORM)
# Added to the logit of every model's `gate_min`, to trace relief against needless sheds.
GATE_SHIFTS = (-8.0, -6.0, -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0)
NEEDLESS_MW = 0.5
_ALREADY_OUT = "the element is already out at this point"
_UNSOUND_BEFORE = "the grid is past its limits before the outage"


class Result(NamedTuple):
    solved: bool  # False if the grid collapses, or the optimum does not exist
    secure: bool
    loading: float  # of the worst line
    shed_mw: float
    cost_per_hour: float
    reserve_mw: float = 0.0  # up and down alike


class Origin(NamedTuple):
    """With its outage, enough to draw a sample again."""

    point: int | None = None
    draw: int = 0


@dataclass(frozen=True)
class Sample:
    contingency: Contingency
    simulator: Simulator
    pre: State
    post: State
    origin: Origin = Origin()  # noqa: RUF009 (frozen)
    offset_hz: float = 0.0  # from the frequency of the power flow to that of the wider grid
    from_before: bool = False  # reserves count from the output before the event, as in model format 1

    def after(self, reserve_mw: Floats, shed_mw: Floats) -> State:
        """Raises CollapseError."""
        return carry_out(self.simulator.flow, self.pre, self.post, reserve_mw, shed_mw, self.from_before)

    def read(self, meters: Meters, state: State) -> Floats:
        return meters.read(replace(state, freq_hz=(state.freq_hz + self.offset_hz) * state.energised))


@dataclass(frozen=True)
class Trial:
    contingency: Contingency
    splits: bool
    harmless: bool
    lost_load_mw: float
    alarms: int
    results: dict[str, Result]
    shed_by_bus: dict[str, Floats]  # of the agents and of the optimum
    origin: Origin = Origin()  # noqa: RUF009 (frozen)
    level: float = 1.0  # all load before the outage, over the case's
    # By GATE_SHIFTS: whether a curable overload is relieved, or a harmless outage gets a shed.
    shifted: tuple[bool, ...] = ()
    weight: float = 1.0  # how many samples it stands for
    price: float = 0.0  # the optimum's highest, of a rating or at a bus, in $/MWh

    @property
    def overloading(self) -> bool:
        return not self.results[NO_ACTION].secure

    @property
    def curable(self) -> bool:
        return self.overloading and self.results[OPTIMUM].solved


@dataclass(frozen=True)
class TrialTask:
    outages: tuple[tuple[Contingency, int, int], ...]  # each with the range of its samples
    point: int | None = field(default=None, repr=False)  # of the study's `points`


class Collapse(NamedTuple):
    """A sample with no power flow after the outage."""

    contingency: Contingency
    splits: bool
    origin: Origin


@dataclass
class Batch:
    """What became of every sample that was asked for."""

    trials: list[Trial] = field(default_factory=list)
    collapses: list[Collapse] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # samples, by cause
    bad_points: dict[int, PointError] = field(default_factory=dict)

    def extend(self, other: "Batch") -> None:
        self.trials += other.trials
        self.collapses += other.collapses
        self.left_out += other.left_out
        self.bad_points |= other.bad_points


def run_trials(fleet: Fleet, task: TrialTask) -> list[Trial]:
    """At the frequency of the power flow, with no offset. A sample with no power flow gives no trial."""
    study = at_point(fleet.study, task.point)
    samples = [(study, replace(sample, offset_hz=0.0)) for sample in draw_into(Batch(), study, task)]
    return _try(fleet, samples, _noise_stream(study, task))


def run_batch(fleet: Fleet, tasks: Sequence[TrialTask]) -> Batch:
    """The models decide on the samples of all tasks at once, which is much quicker than task by task."""
    batch, samples = Batch(), []
    for task in tasks:
        try:
            study = at_point(fleet.study, task.point)
        except PointError as error:
            batch.bad_points[task.point or 0] = error
            continue
        samples += [(study, sample) for sample in draw_into(batch, study, task)]
    batch.trials = _try(fleet, samples, _noise_stream(fleet.study, tasks[0]))
    return batch


def at_point(study: Study, point: int | None) -> Study:
    """Raises PointError."""
    return study if point is None else study.at(point)


def draw_samples(study: Study, task: TrialTask) -> list[Sample]:
    """From a stream that no dataset uses. `study` is at the task's point already."""
    return draw_into(Batch(), study, task)


def sample_stream(study: Study, subject: object, draw: int) -> np.random.Generator:
    return stream(study.settings.seed, "evaluation", study.settings.evaluation.seed, subject, draw)


def frequency_offset(study: Study, pre: State, rng: np.random.Generator) -> float:
    """What puts the frequency anywhere in the study's band, whatever the load. Without a band it is 0."""
    if not (band_hz := study.noise.frequency_offset_hz):
        return 0.0
    droop_hz = float(np.median(pre.freq_hz[pre.energised])) - study.settings.frequency_hz
    return rng.uniform(-band_hz, band_hz) - droop_hz


def _noise_stream(study: Study, task: TrialTask) -> np.random.Generator:
    return stream(study.settings.seed, "evaluation", study.settings.evaluation.seed, task)


def draw_into(batch: Batch, study: Study, task: TrialTask) -> list[Sample]:
    """The samples that give no trial are entered in `batch`."""
    samples = []
    for contingency, start, stop in task.outages:
        if task.point is not None and outage_fault(study.case, contingency):
            batch.left_out[_ALREADY_OUT] += stop - start
            continue
        simulator = Simulator(study, contingency, margin=0.0)
        for draw in range(start, stop):
            rng, origin = sample_stream(study, contingency, draw), Origin(task.point, draw)
            try:
                pre, post = simulator.states(rng)
            except SampleError as error:
                if study.points and str(error).startswith(("left out", "collapse before")):
                    batch.left_out[_UNSOUND_BEFORE] += 1
                else:
                    batch.collapses.append(Collapse(contingency, simulator.flow.network.splits, origin))
                continue
            samples.append(
                Sample(contingency, simulator, pre, post, origin, frequency_offset(study, pre, rng))
            )
    return samples


def _try(fleet: Fleet, samples: Sequence[tuple[Study, Sample]], rng: np.random.Generator) -> list[Trial]:
    if not samples:
        return []
    pre = np.array([sample.read(fleet.meters, sample.pre) for _, sample in samples])
    post = np.array([sample.read(fleet.meters, sample.post) for _, sample in samples])
    ungated, clearance = fleet.act_ungated(pre, post, rng)
    noisier = fleet.act(pre, post, rng, noise_scale=2.0)
    trials = []
    for i, (study, sample) in enumerate(samples):
        reserve_mw, shed_mw = (mw[i] * (clearance[i] >= 0) for mw in (ungated.reserve_mw, ungated.shed_mw))
        actions = _alive_and_dead(reserve_mw, shed_mw, rng)
        actions[_DOUBLE_NOISE] = (noisier.reserve_mw[i], noisier.shed_mw[i])
        meant = replace(sample, from_before=fleet.from_before)
        trial = judge(study, meant, actions | _baselines(study, sample), int(ungated.alarm[i].sum()))
        trials.append(replace(trial, shifted=_shifted(study, meant, trial, ungated, i, clearance[i])))
    return trials


def try_sample(fleet: Fleet, study: Study, sample: Sample, rng: np.random.Generator) -> Trial:
    """Only the agents that see it are asked, and only once: with no doubled noise and no shifted gates."""
    acted = fleet.act_once(sample.read(fleet.meters, sample.pre), sample.read(fleet.meters, sample.post), rng)
    actions = _alive_and_dead(acted.reserve_mw[0], acted.shed_mw[0], rng) | _baselines(study, sample)
    return judge(study, sample, actions, int(acted.alarm.sum()))


def _alive_and_dead(
    reserve_mw: Floats, shed_mw: Floats, rng: np.random.Generator
) -> dict[str, tuple[Floats, Floats]]:
    actions = {AGENTS: (reserve_mw, shed_mw)}
    for name, share in _DEAD.items():
        alive = rng.random(len(shed_mw)) >= share
        actions[name] = (reserve_mw * alive, shed_mw * alive)
    return actions


def _shifted(
    study: Study, sample: Sample, trial: Trial, ungated: Actions, row: int, clearance: Floats
) -> tuple[bool, ...]:
    reserve_mw, shed_mw = ungated.reserve_mw[row], ungated.shed_mw[row]
    opened = (clearance >= np.array(GATE_SHIFTS)[:, None]) & ((reserve_mw != 0) | (shed_mw > 0))
    if trial.harmless:
        return tuple((opened @ shed_mw > NEEDLESS_MW).tolist())
    if not trial.curable:
        return ()
    # Gates open in a fixed order, so their number names the action.
    relieved = {0: False, int(opened[GATE_SHIFTS.index(0)].sum()): trial.results[AGENTS].secure}
    for acting in opened:
        if (count := int(acting.sum())) not in relieved:
            relieved[count] = _result(study, sample, reserve_mw * acting, shed_mw * acting).secure
    return tuple(relieved[count] for count in opened.sum(axis=1).tolist())


def judge(study: Study, sample: Sample, actions: Mapping[str, tuple[Floats, Floats]], alarms: int) -> Trial:
    """Carry out each (reserve, shed), beside no action and the central optimum at zero margin."""
    nothing = np.zeros(len(study.case.buses))
    results = {NO_ACTION: _result(study, sample, nothing, nothing)}
    for name, action in actions.items():
        meant = replace(sample, from_before=False) if name in (_RELAYS, UNIFORM) else sample
        results[name] = _result(study, meant, *action) if np.any(action) else results[NO_ACTION]
    best, best_shed, price = results[NO_ACTION], nothing, 0.0
    if not best.secure:
        solution = sample.simulator.solver.solve(sample.pre, sample.post)
        best = best._replace(solved=False)
        if solution.status == "optimal":
            rated = study.limits.rate_mva > 0
            worst = float((solution.flow_mva[rated] / study.limits.rate_mva[rated]).max(initial=0))
            best_shed, moved_mw = solution.shed_mw, float(np.abs(solution.reserve_mw).sum())
            best = Result(True, True, worst, float(best_shed.sum()), solution.cost_per_hour, moved_mw)
            price = max(solution.rating_price, float(np.abs(solution.alpha).max()))
    return Trial(
        sample.contingency,
        sample.simulator.flow.network.splits,
        is_harmless(sample.post, study.limits),
        sample.post.lost_load_mw,
        alarms,
        results | {OPTIMUM: best},
        {AGENTS: actions[AGENTS][1].astype(np.float32), OPTIMUM: best_shed.astype(np.float32)},
        sample.origin,
        float(sample.pre.pd_mw.sum() / (study.grid.buses.pd_mw[study.grid.buses.in_service].sum() or 1.0)),
        price=price,
    )


def _baselines(study: Study, sample: Sample) -> dict[str, tuple[Floats, Floats]]:
    grid, sheddable = (sample.simulator.flow, sample.pre, sample.post), study.prices.shed_share
    nothing = np.zeros_like(sheddable)
    secure = is_secure(sample.post, study.limits)
    return {
        _RELAYS: (nothing, relay_shed(*grid, sheddable)),
        UNIFORM: (nothing, nothing if secure else uniform_shed(*grid, sheddable, study.limits)),
    }


def deliverable(study: Study, sample: Sample, reserve_mw: Floats) -> Floats:
    """An agent asks for the reserve of all its units, and only the surviving ones deliver."""
    network, pre = sample.simulator.flow.network, sample.pre
    start_mw = (
        network.surviving_output(pre) if sample.from_before else network.starting_output(pre, sample.post)
    )
    return np.asarray(np.clip(reserve_mw, *reserve_bounds(offers(network, study.prices)[0], start_mw)))


def action_cost(study: Study, sample: Sample, reserve_mw: Floats, shed_mw: Floats) -> float:
    reserve, shed = offers(sample.simulator.flow.network, study.prices)
    return float((reserve.a1 * reserve_mw**2 + (shed.a2 * shed_mw + shed.b2) * shed_mw).sum())


def _result(study: Study, sample: Sample, reserve_mw: Floats, shed_mw: Floats) -> Result:
    state, cost = sample.post, 0.0
    if reserve_mw.any() or shed_mw.any():
        reserve_mw = deliverable(study, sample, reserve_mw)
        cost = action_cost(study, sample, reserve_mw, shed_mw)
    action = (float(shed_mw.sum()), cost, float(np.abs(reserve_mw).sum()))
    if reserve_mw.any() or shed_mw.any():
        try:
            state = sample.after(reserve_mw, shed_mw)
        except CollapseError:
            return Result(False, False, np.nan, *action)
    worst = float(loading(state, study.limits).max(initial=0))
    return Result(True, is_secure(state, study.limits), worst, *action)
