"""Which outages the evaluation tries, how often, and at which operating points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gridshed_trainer.data.contingencies import SCREEN_TRIES, pair_screen, random_pairs
from gridshed_trainer.data.plan import Kind, Scenario, split_into_chunks
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.evaluation.trials import TrialTask
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.study.study import Study

BRANCHES, ISLANDING, GENERATORS = "branch_outages", "islanding_outages", "generator_outages"
TRAINED_PAIRS, UNSEEN, UNLISTED = "trained_pairs", "unseen_pairs", "unlisted_outages"
GROUPS = (BRANCHES, ISLANDING, GENERATORS, TRAINED_PAIRS, UNSEEN, UNLISTED)

_MOST_TRAINED_PAIRS, _MOST_UNLISTED = 300, 200
# A batch holds 100 samples, and fewer on a large grid, where each takes long.
_BATCH_SAMPLES, _BATCH_BUS_SAMPLES = 100, 20_000
# A point costs a dispatch, which is worth some twenty samples.
_FEWEST_POINTS, _SAMPLES_AT_A_POINT = 40, 20


@dataclass(frozen=True)
class Outages:
    named: list[Contingency]  # each gets `evaluation.samples`
    singly: dict[Contingency, str]  # each gets one sample; with its group

    def group(self, contingency: Contingency, splits: bool) -> str:
        """Whether an outage splits the grid can depend on the point."""
        by_kind = GENERATORS if contingency.generators else ISLANDING if splits else BRANCHES
        return self.singly.get(contingency, by_kind)


def choose_outages(study: Study, trained: Sequence[Scenario]) -> Outages:
    outages = [scenario for scenario in trained if scenario.kind is Kind.OUTAGE]
    named = [scenario.contingency for scenario in outages if not scenario.sampled_pair]
    pairs = [scenario.contingency for scenario in outages if scenario.sampled_pair]
    if not named:  # a study of nothing but sampled pairs is judged on those
        named, pairs = pairs, []
    known, screen = {scenario.contingency for scenario in outages}, Screen(study)
    return Outages(
        named,
        dict.fromkeys(pairs[:: 1 + len(pairs) // _MOST_TRAINED_PAIRS], TRAINED_PAIRS)
        | dict.fromkeys(_unseen_pairs(study, known, screen), UNSEEN)
        | dict.fromkeys(_unlisted(study, known, screen), UNLISTED),
    )


def batches(study: Study, outages: Outages, test_share: float) -> list[tuple[TrialTask, ...]]:
    """The work, in parts that do not depend on the number of workers."""
    settings = study.settings.evaluation
    drawn = dict.fromkeys(outages.named, settings.samples) | dict.fromkeys(outages.singly, 1)
    size = max(min(_BATCH_SAMPLES, _BATCH_BUS_SAMPLES // len(study.case.buses)), 1)
    if not study.points:
        chunks = split_into_chunks([Scenario(Kind.OUTAGE, c, count) for c, count in drawn.items()], size)
        return [(TrialTask(tuple((p.scenario.contingency, p.start, p.stop) for p in c)),) for c in chunks]
    # The samples are dealt out like cards, so that every outage has the same weight at any number of points.
    deck = [(c, draw, draw + 1) for c, count in drawn.items() for draw in range(count)]
    order = stream(study.settings.seed, "deal", settings.seed).permutation(len(deck))
    wanted = min(settings.points or max(len(deck) // _SAMPLES_AT_A_POINT, _FEWEST_POINTS), len(deck))
    points = unseen_points(study.points, test_share, wanted, settings.seed)
    hands: dict[int, list[int]] = {}
    for point, hand in zip(points.tolist(), np.array_split(order, wanted), strict=True):
        hands.setdefault(point, []).extend(hand.tolist())
    tasks = [
        TrialTask(tuple(deck[i] for i in hand[at : at + size]), point)
        for point, hand in hands.items()
        for at in range(0, len(hand), size)
    ]
    together = max(size // len(tasks[0].outages), 1)
    return [tuple(tasks[at : at + together]) for at in range(0, len(tasks), together)]


def _unseen_pairs(study: Study, trained: set[Contingency], screen: Screen) -> list[Contingency]:
    """Double outages that were never trained on, and that are harmless at nominal load."""
    settings = study.settings.evaluation
    pairs = random_pairs(study.case, stream(study.settings.seed, "unseen", settings.seed))
    candidates = islice((pair for pair in pairs if pair not in trained), SCREEN_TRIES * settings.unseen_pairs)
    return list(islice(filter(pair_screen(study, screen, "harmless"), candidates), settings.unseen_pairs))


def _unlisted(study: Study, trained: set[Contingency], screen: Screen) -> list[Contingency]:
    """Single branches, likewise. A study may list only harmful outages, but the others happen too."""
    rng = stream(study.settings.seed, "unlisted", study.settings.evaluation.seed)
    rows = rng.permutation(np.flatnonzero(study.case.branches.in_service) + 1).tolist()
    candidates = (c for row in rows if (c := Contingency((row,))) not in trained)
    return list(islice(filter(pair_screen(study, screen, "harmless"), candidates), _MOST_UNLISTED))
