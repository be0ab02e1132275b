"""The network drawing, and what the page's script needs to put an outage on it."""

from typing import Any

import numpy as np

from gridshed_trainer.grid.case import Case
from gridshed_trainer.report.layout import place_buses
from gridshed_trainer.report.words import ends as in_words
from gridshed_trainer.study.labels import Labels

# Whole units this fine keep the page small and still allow a close zoom.
_WIDTH, _HEIGHT, _BORDER = 10_000, 6_600, 350


def network(case: Case, outages: list[dict[str, Any]], modelled: list[int]) -> dict[str, Any]:
    """Outages come in the order of the reader's menu, the largest shed first."""
    places = place_buses(case)
    extent = np.maximum(places.max(axis=0), 1e-9)
    places *= min((_WIDTH - 2 * _BORDER) / extent[0], (_HEIGHT - 2 * _BORDER) / extent[1])
    places += [(_WIDTH - places[:, 0].max()) / 2, _BORDER]
    index = {int(number): i for i, number in enumerate(case.buses.number)}
    branches, labels = case.branches, Labels(case)
    ends = np.column_stack([branches.from_bus, branches.to_bus])
    drawn = [
        {
            "name": outage["name"],
            "where": in_words(case, outage, labels) if labels.has_names else "",
            "lost": [ends[row - 1].tolist() for row in outage["branches"]],
            "units": [int(case.generators.bus[row - 1]) for row in outage["generators"]],
            "sheds": [
                [index[s["bus"]], s["agents_mw"] or 0, s["optimum_mw"] or 0]
                for s in outage.get("sheds") or ()
            ],
            "before": (outage.get("loading_before_pct") or [None])[-1],
            "after": (outage.get("loading_after_pct") or [None])[-1],
            "uncovered": outage["uncovered"],
        }
        for outage in outages
    ]
    return {
        "size": [_WIDTH, round(places[:, 1].max()) + _BORDER],
        "numbers": list(index),
        "names": list(map(labels.bus_name, index)) if labels.has_names else [],
        "places": places.round().astype(int).tolist(),
        "modelled": [index[bus] for bus in modelled],
        "branches": np.unique(np.sort(ends[branches.in_service]), axis=0).tolist(),
        "outages": sorted(drawn, key=lambda outage: -sum(max(shed[1:]) for shed in outage["sheds"])),
    }
