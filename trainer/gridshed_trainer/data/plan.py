"""Which scenarios a dataset holds, how many samples each gets, and how they fall into chunks."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from gridshed_trainer.data.contingencies import expand
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import Study

CHUNK_SAMPLES = 250

# Divisors of the study's `samples`.
_EASY_OUTAGE = 10
_PAIR = 100
_FEWEST_SAMPLES = 10
_FEWEST_QUIET = 200


class Kind(StrEnum):
    OUTAGE = "outage"
    # The others are labelled "no action".
    QUIET = "quiet"
    LOAD_STEP = "load_step"
    RECLOSURE = "reclosure"  # the lost elements return
    ACTION = "action"  # the agents' response to the outage takes effect
    LAG = "lag"  # a stretch of the units' slow part in that response
    RAMP = "ramp"
    FREQUENCY_STEP = "frequency_step"  # from a loss outside the case
    SWITCHING = "switching"  # of a shunt or a tap
    PASSING_FAULT = "passing_fault"  # nothing stays out, and swings remain; only over operating points


DISTURBANCES = (Kind.LOAD_STEP, Kind.RAMP, Kind.FREQUENCY_STEP, Kind.SWITCHING)
RESPONSES = (Kind.ACTION, Kind.LAG)


@dataclass(frozen=True)
class Scenario:
    kind: Kind
    contingency: Contingency
    samples: int
    sampled_pair: bool = False  # drawn by a `pairs` entry

    def __str__(self) -> str:
        if self.kind is Kind.OUTAGE:
            return str(self.contingency)
        return f"{self.kind} after {self.contingency}" if self.contingency != Contingency() else self.kind


@dataclass(frozen=True)
class Piece:
    """Samples `start` to `stop` of one scenario."""

    scenario: Scenario
    start: int
    stop: int


def plan_scenarios(study: Study) -> list[Scenario]:
    """Listed outages get the full count. In a set, so do the hard ones, and the rest get a tenth."""
    settings, screen = study.settings, Screen(study)
    outages: dict[Contingency, Scenario] = {}
    hard: set[Contingency] = set()
    for index, entry in enumerate(settings.contingencies):
        members = expand(study, entry, screen)
        if not members:
            cause = f"no outage of {study.case.name} fits this entry"
            raise study.error(cause, "contingencies", study.entry_places[index])
        full = entry.samples or (max(settings.samples // _PAIR, 2) if entry.pairs else settings.samples)
        if not entry.pairs:
            hard |= screen.hard_among(members)
        for contingency in members:
            easy = (entry.all or entry.top) and contingency not in hard
            count = min(full, max(full // _EASY_OUTAGE, _FEWEST_SAMPLES)) if easy else full
            earlier = outages.get(contingency)
            outages[contingency] = Scenario(
                Kind.OUTAGE,
                contingency,
                max(count, earlier.samples if earlier else 0),
                bool(entry.pairs) and (earlier is None or earlier.sampled_pair),
            )
    return [*outages.values(), *_no_action(study, list(outages.values()), hard)]


def _no_action(study: Study, outages: Sequence[Scenario], hard: set[Contingency]) -> list[Scenario]:
    """The same number of samples for each kind."""
    if not study.settings.no_action_share:
        return []
    total = study.settings.no_action_share * sum(outage.samples for outage in outages)
    steady, following = (Kind.QUIET, *DISTURBANCES), (Kind.RECLOSURE, *RESPONSES)
    each = round(total / (len(steady) + len(following)))
    scenarios = [Scenario(kind, Contingency(), max(each, _FEWEST_QUIET)) for kind in steady]
    named = [outage.contingency for outage in outages if not outage.sampled_pair]
    for kind in following:
        members = [c for c in named if c in hard or kind is Kind.RECLOSURE]
        scenarios += [Scenario(kind, c, max(each // len(members), 2)) for c in members]
    return scenarios


def split_into_chunks(scenarios: Sequence[Scenario], size: int = CHUNK_SAMPLES) -> list[tuple[Piece, ...]]:
    """Runs of `size` samples, in the order of the scenarios."""
    chunks: list[list[Piece]] = []
    room = 0
    for scenario in scenarios:
        start = 0
        while start < scenario.samples:
            if not room:
                chunks.append([])
                room = size
            stop = min(scenario.samples, start + room)
            chunks[-1].append(Piece(scenario, start, stop))
            room -= stop - start
            start = stop
    return [tuple(chunk) for chunk in chunks]
