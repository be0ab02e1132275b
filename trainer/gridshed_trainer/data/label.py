"""Labels one chunk of samples. This is the work that `generate` hands to its workers."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gridshed_trainer.data.events import Event, SampleError, Simulator
from gridshed_trainer.data.layout import Layout, SolveResult
from gridshed_trainer.data.plan import Piece
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.ols.problem import Solution
from gridshed_trainer.ols.security import loading
from gridshed_trainer.ols.solver import Solver
from gridshed_trainer.study.study import Study


@dataclass(frozen=True)
class Audit:
    """How a fast solve differs from a cold Ipopt solve of the same sample."""

    scenario: str
    sample: int
    cost_pct: float | None  # all three are None if Ipopt found no solution
    shed_mw: float | None
    alpha: float | None


@dataclass
class Notes:
    """What happened while a chunk was labelled."""

    methods: Counter[str] = field(default_factory=Counter)  # solves, by the method that settled them
    failures: list[tuple[str, int, str]] = field(default_factory=list)  # scenario, sample, cause
    audits: list[Audit] = field(default_factory=list)
    # Only over operating points:
    scenarios: list[int] = field(default_factory=list)  # of each sample
    skipped: list[tuple[str, str]] = field(default_factory=list)  # a point, and the cause


@dataclass(frozen=True)
class Job:
    study: Study
    layout: Layout


@dataclass(frozen=True)
class ChunkTask:
    index: int
    pieces: tuple[Piece, ...]
    audit_first: bool = False  # so that even a small run has an audit


def label_chunk(job: Job, task: ChunkTask) -> tuple[NDArray[np.float32], Notes]:
    study, notes = job.study, Notes()
    count = sum(piece.stop - piece.start for piece in task.pieces)
    samples = np.full((count, job.layout.size), np.nan, dtype=np.float32)
    rows = iter(samples)
    for piece in task.pieces:
        scenario = piece.scenario
        simulator = Simulator(study, scenario.contingency)
        for sample in range(piece.start, piece.stop):
            row, rng = next(rows), stream(study.settings.seed, "dataset", scenario, sample)
            try:
                event = simulator.event(scenario.kind, rng)
            except SampleError as error:
                row[Layout.OUTCOME] = SolveResult.FAILED
                notes.failures.append((str(scenario), sample, str(error)))
                continue
            row[:] = job.layout.pack(event, loading(event.post, study.limits).max(initial=0))
            due = rng.random() < study.settings.audit_share or (task.audit_first and not notes.audits)
            if event.solution:
                note_solve(notes, simulator.solver, event, (str(scenario), sample), due)
    return np.ascontiguousarray(samples.T), notes


def note_solve(notes: Notes, solver: Solver, event: Event, sample: tuple[str, int], audit: bool) -> None:
    if event.solution and event.solution.status == "optimal":
        notes.methods[event.solution.method] += 1
        if audit and event.solution.method != "ipopt":
            notes.audits.append(Audit(*sample, *_audit(solver, event, event.solution)))


def _audit(solver: Solver, event: Event, fast: Solution) -> tuple[float | None, float | None, float | None]:
    reference = (solver.on(event.flow.network) if event.flow else solver).solve_ipopt(event.pre, event.post)
    if reference.status != "optimal":
        return None, None, None
    return (
        100 * abs(fast.cost_per_hour - reference.cost_per_hour) / max(reference.cost_per_hour, 1.0),
        float(np.abs(fast.shed_mw - reference.shed_mw).max()),
        float(np.abs(fast.alpha - reference.alpha).max()),
    )
