"""Two curves from the snapshots: relief against needless sheds, and both against the load level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.trials import AGENTS, GATE_SHIFTS, NEEDLESS_MW, Trial

_LEVEL_BANDS = 7


def trade_off(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """A row for each shift of every model's `gate_min`. The models as they are have shift 0."""
    curable = [trial.shifted for trial in trials if trial.curable and trial.shifted]
    harmless = [trial.shifted for trial in trials if trial.harmless and trial.shifted]
    if not curable or not harmless:
        return []
    return [
        {
            "shift": shift,
            "curable_relieved": rate([flags[i] for flags in curable]),
            "needless_shed": rate([flags[i] for flags in harmless]),
        }
        for i, shift in enumerate(GATE_SHIFTS)
    ]


def by_load_level(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Bands of equal width, from the lightest sample to the heaviest."""
    if not trials:
        return []
    levels = np.array([trial.level for trial in trials])
    edges = np.linspace(levels.min(), levels.max(), _LEVEL_BANDS + 1)
    band_of = np.searchsorted(edges[1:-1], levels)
    bands = []
    for band in map(int, np.unique(band_of)):
        inside = [trials[i] for i in np.flatnonzero(band_of == band).tolist()]
        curable, harmless = [t for t in inside if t.curable], [t for t in inside if t.harmless]
        bands.append(
            {
                "level_pct": (100 * edges[band : band + 2]).round(2).tolist(),
                "samples": len(inside),
                "curable_relieved": rate(
                    [t.results[AGENTS].secure for t in curable], [t.weight for t in curable]
                ),
                "needless_shed": rate(
                    [t.results[AGENTS].shed_mw > NEEDLESS_MW for t in harmless], [t.weight for t in harmless]
                ),
            }
        )
    return bands
