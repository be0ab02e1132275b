"""What a MATPOWER case calls its buses and units, and which units run on the weather."""

from collections.abc import Sequence

from gridshed_trainer.grid.case import Resource

Texts = tuple[tuple[str, ...], ...]  # a cell array, by row

# By the words of `genfuel` and the codes of `gentype`. Pumped storage can rise at will, so it is not here.
_RESOURCES: dict[str, Resource] = {
    **dict.fromkeys(("wind", "wt", "ws", "w1", "w2", "w3", "w4"), "wind"),
    **dict.fromkeys(("solar", "pv", "rtpv"), "solar"),
    **dict.fromkeys(("hydro", "hy", "ror"), "hydro"),
}


def names(texts: Texts, count: int) -> tuple[str, ...]:
    return tuple(row[0] for row in _by_element(texts, count))


def resources(unit_names: Texts, labels: Sequence[Texts], count: int) -> tuple[Resource, ...]:
    """From lists of types and fuels, and from what follows each unit's name, as in RTS-GMLC."""
    lists = [[row[1:] for row in _by_element(unit_names, count)], *(_by_element(t, count) for t in labels)]
    words = (
        [word.lower() for row in rows for word in row] for rows in zip(*filter(None, lists), strict=True)
    )
    return tuple(next((_RESOURCES[word] for word in unit if word in _RESOURCES), "") for unit in words)


def _by_element(texts: Texts, count: int) -> Texts:
    """Empty unless there is one for each element, since a list of another length cannot be matched."""
    if len(texts) == 1 < count:
        texts = tuple((text,) for text in texts[0])
    return texts if len(texts) == count else ()
