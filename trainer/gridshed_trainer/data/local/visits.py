"""Labels one visit to an operating point of a large grid. This is the work that `generate` hands out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.disturbances import disturbed, switched
from gridshed_trainer.data.events import Event, SampleError, Simulator
from gridshed_trainer.data.label import Notes, note_solve
from gridshed_trainer.data.layout import Layout, SolveResult
from gridshed_trainer.data.local.labels import Labelled, label_pack, room_mw
from gridshed_trainer.data.local.packing import Pack, Packer
from gridshed_trainer.data.local.records import ROOM, SCENARIO, SLOPES, STRESS, Chunk, ChunkWriter
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.observed import observed
from gridshed_trainer.data.plan import DISTURBANCES, RESPONSES, Kind, Scenario
from gridshed_trainer.data.priorities import can_happen, spend
from gridshed_trainer.data.sampling import LoadSampler, stream
from gridshed_trainer.data.visits import at_visit, no_action_claims
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import Study

_HARD_SHARE = 0.7  # of the packs of outages
# From the first loading on, outages are drawn as often as they happen. Down to the second they are rarer,
# and teach where the line between acting and waiting runs.
_NEAR_LOADING, _FAR_LOADING, _FAR_PRIORITY = 0.965, 0.92, 0.15
_PACKS_FOR_A_STATE = 3
_BUSES_FOR_A_DISTURBANCE = 60
_QUIET_SAMPLES = 2  # at each visit; the triggers come from them
_AUDITED_VISITS = 2  # whose first solve is audited, unless `audit_share` is 0


@dataclass(frozen=True)
class LocalJob:
    study: Study
    meters: Meters
    scenarios: Sequence[Scenario]
    offsets: Floats  # by outage, as the pilot run found them
    wanted: Flags  # by outage
    least_step: Floats
    packs: int


def label_visit(job: LocalJob, task: tuple[int, int]) -> tuple[Chunk, Notes]:
    """`task` is the number of the visit, and its point."""
    (visit, point), notes = task, Notes()
    writer, rng = ChunkWriter(job.meters, job.least_step), stream(job.study.settings.seed, "visit", visit)
    try:
        _Visit(job, at_visit(job.study, point, rng), writer, notes, rng, visit < _AUDITED_VISITS).run()
    except PointError as error:
        notes.skipped.append((error.point, error.cause))
    return writer.chunk(), notes


class _Visit:
    def __init__(
        self,
        job: LocalJob,
        study: Study,
        writer: ChunkWriter,
        notes: Notes,
        rng: np.random.Generator,
        audited: bool,
    ) -> None:
        self._job, self._study, self._writer, self._notes = job, study, writer, notes
        self._rng, self._audited = rng, audited
        outages = [scenario for scenario in job.scenarios if scenario.kind is Kind.OUTAGE]
        contingencies = [outage.contingency for outage in outages]
        claims = np.array([outage.samples for outage in outages]) * job.wanted
        self._claims = claims * np.array(can_happen(study, contingencies)) / max(claims.max(), 1)
        if not self._claims.any():
            raise PointError(study.point_name, "all that the study's outages lose is out of service")
        self._packer, self._intact = Packer(study, contingencies), Simulator(study, Contingency())
        self._sampler = LoadSampler(study)
        self._scenario = {scenario.kind: place for place, scenario in enumerate(job.scenarios)}
        self._latest: tuple[State, Floats] | None = None

    def run(self) -> None:
        rng, kinds = self._rng, no_action_claims(self._study)
        kinds.pop(Kind.QUIET)
        share = self._study.settings.no_action_share
        others = min(int(self._job.packs * share / (1 + share) + rng.random()), self._job.packs - 1)
        drawn = spend(np.array(list(kinds.values())), others, rng)[0] if others else ()
        plan = [*(list(kinds)[k] for k in drawn), *[Kind.OUTAGE] * (self._job.packs - others)]
        # A reclosure or a response follows the next pack that can have one.
        owed = [kind for kind in plan if kind is Kind.RECLOSURE or kind in RESPONSES]
        plan = [plan[k] for k in rng.permutation(len(plan)) if plan[k] not in owed]
        for place, start in enumerate(range(0, len(plan), _PACKS_FOR_A_STATE)):
            try:
                pre, later = self._intact.states(rng)
            except SampleError as error:
                self._notes.failures.append((self._study.point_name, len(self._writer), str(error)))
                continue
            if share and place < _QUIET_SAMPLES:
                self._add_no_action(Kind.QUIET, Event(pre, later, flow=self._intact.flow))
            for kind in plan[start : start + _PACKS_FOR_A_STATE]:
                if kind is Kind.OUTAGE:
                    self._outages(self._draw_members(pre), pre, owed)
                else:
                    with suppress(CollapseError):
                        self._add_no_action(kind, self._disturbance(kind, pre, later))

    def _draw_members(self, pre: State) -> Indices:
        pushed = self._packer.screen.pushed(pre) + self._job.offsets
        near = np.select((pushed >= _NEAR_LOADING, pushed >= _FAR_LOADING), (1.0, _FAR_PRIORITY), 0.0)
        hard = self._rng.random() < _HARD_SHARE and bool((near * self._claims).any())
        priority = self._claims * near if hard else self._claims
        candidates = np.flatnonzero(priority)
        order = np.argsort(self._rng.exponential(size=len(candidates)) / priority[candidates])
        return self._packer.fill(candidates[order], hard)

    def _outages(self, members: Indices, pre: State, owed: list[Kind]) -> None:
        """A pack that fails is halved, until the outage at fault stands alone."""
        pack, drift = self._packer.pack(members), self._sampler.drifted(np.ones(len(pre.pd_mw)), self._rng)
        try:
            labelled = label_pack(self._study, pack, pre, drift)
        except SampleError as error:
            if len(members) == 1:
                self._note_failure(int(members[0]), str(error))
            for half in np.array_split(members, 2) if len(members) > 1 else ():
                self._outages(half, pre, owed)
            return
        self._add_outages(pack, labelled)
        if kind := next((k for k in owed if labelled.acts.any() == (k in RESPONSES)), None):
            owed.remove(kind)
            with suppress(CollapseError):
                self._add_no_action(kind, self._sequel(kind, labelled.event))

    def _add_outages(self, pack: Pack, labelled: Labelled) -> None:
        event, notes = labelled.event, self._notes
        samples = np.zeros((len(pack.members), STRESS.stop))
        samples[:, Layout.OUTCOME] = np.where(labelled.acts, SolveResult.ACTION, SolveResult.NO_ACTION)
        samples[list(labelled.failures), Layout.OUTCOME] = SolveResult.FAILED
        samples[:, Layout.LOADING_BEFORE], samples[:, SCENARIO] = labelled.pushed, pack.members
        samples[:, STRESS] = labelled.stress
        if labelled.solver:
            share = self._study.settings.audit_share
            due = self._rng.random() < share or (share > 0 and self._audited and not notes.audits)
            note_solve(notes, labelled.solver, event, (str(pack.contingency), len(self._writer)), due)
        for member, cause in labelled.failures.items():
            self._note_failure(int(pack.members[member]), cause)
        owner = np.where(np.isin(pack.bus_owner, list(labelled.failures)), -1, pack.bus_owner)
        values = np.vstack((labelled.prices, room_mw(self._study, event), *labelled.slopes))
        self._writer.add(samples, owner, *self._readings(Kind.OUTAGE, event, pack.contingency), values)

    def _add_no_action(self, kind: Kind, event: Event) -> None:
        buses = len(event.pre.pd_mw)
        sample, values = np.zeros((1, STRESS.stop)), np.zeros((SLOPES.stop, buses))
        sample[0, Layout.OUTCOME], sample[0, SCENARIO] = SolveResult.NO_ACTION, self._scenario[kind]
        values[ROOM] = room_mw(self._study, event)
        readings = self._readings(kind, event, Contingency())
        self._writer.add(sample, np.zeros(buses, np.int64), *readings, values, to_all=kind is Kind.QUIET)

    def _readings(self, kind: Kind, event: Event, contingency: Contingency) -> tuple[Floats, Floats]:
        """Before, and the step. The events of one state get the same array, which is then stored once."""
        meters, wanted = self._job.meters, self._study.settings.operating_points
        if not self._latest or self._latest[0] is not event.pre:
            self._latest = event.pre, meters.read(event.pre)
        short_term = wanted and wanted.short_term
        after = (
            observed(kind, event, contingency, meters, self._rng) if short_term else meters.read(event.post)
        )
        return self._latest[1], after - self._latest[1]

    def _disturbance(self, kind: Kind, pre: State, later: State) -> Event:
        """Raises CollapseError."""
        flow, places = self._intact.flow, -(-len(pre.pd_mw) // _BUSES_FOR_A_DISTURBANCE)
        if kind is Kind.SWITCHING:
            flow = switched(flow, self._rng, places)
            later = flow.solve(later.pd_mw, later.qd_mvar, start=later)
        elif kind in DISTURBANCES:
            later = disturbed(kind, flow, later, self._rng, places)
        return Event(pre, later, flow=flow)

    def _sequel(self, kind: Kind, event: Event) -> Event:
        """Raises CollapseError."""
        pre, post, flow, solution = event.pre, event.post, event.flow, event.solution
        if kind is Kind.RECLOSURE or not (flow and solution):
            return Event(post, pre, flow=self._intact.flow)

        def with_reserves(share: float) -> State:
            return carry_out(flow, pre, post, share * solution.reserve_mw, solution.shed_mw)

        if kind is Kind.ACTION:
            return Event(post, with_reserves(1.0), flow=flow)
        start, end = map(with_reserves, np.sort(self._rng.random(2)))
        return Event(start, end, flow=flow)

    def _note_failure(self, outage: int, cause: str) -> None:
        self._notes.failures.append((str(self._job.scenarios[outage]), len(self._writer), cause))
