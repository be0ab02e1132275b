"""Places for the buses of a case, which has no coordinates: distance on the page follows distance in hops."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Indices

_PIVOTS = 120
_NEAR_HOPS = 3
_ROUNDS = 120


def place_buses(case: Case) -> Floats:
    """[bus, 2], in hops, from 0, with the long side first. The same case always gives the same places."""
    graph = _graph(case)
    pivots, hops = _pivots(graph)
    points = _relax(_first_guess(hops), *_springs(graph, pivots, hops))
    flat = np.column_stack([points.real, points.imag]) - [points.real.mean(), points.imag.mean()]
    flat = flat @ np.linalg.eigh(flat.T @ flat)[1][:, ::-1]
    flat *= np.where((flat**3).sum(axis=0) < 0, -1, 1)  # an eigenvector's sign is arbitrary
    places: Floats = flat - flat.min(axis=0)
    return places


def _graph(case: Case) -> csr_array:
    """Every branch, in service or not, and a link from each separate part to the first, to keep it near."""
    size, ends = len(case.buses), np.array([case.branches.from_bus, case.branches.to_bus])
    part = connected_components(coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)), False)[1]
    heads = np.unique(part, return_index=True)[1][1:]
    ends = np.hstack([ends, [heads, np.zeros_like(heads)]])
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    return csr_array((links + links.T) > 0, dtype=float)


def _pivots(graph: csr_array) -> tuple[Indices, Floats]:
    """Buses spread over the grid, each the farthest from those before, and the hops [pivot, bus]."""
    pivots, rows, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        rows.append(shortest_path(graph, "D", unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _first_guess(hops: Floats) -> np.ndarray:
    """Pivot MDS (Brandes and Pich), as complex numbers. A small spiral parts buses that it cannot."""
    squared = hops**2 - (hops**2).mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(squared @ squared.T)[1][:, [-1, -min(2, len(hops))]]
    flat = squared.T @ (axes * np.where((axes**3).sum(axis=0) < 0, -1, 1))
    points = (flat[:, 0] + 1j * flat[:, 1]) * hops.max() / max(np.ptp(flat), 1e-9)
    return np.asarray(points + 0.1 * np.exp(2.4j * np.arange(len(points))))


def _springs(graph: csr_array, pivots: Indices, hops: Floats) -> tuple[Indices, Indices, Floats, Floats]:
    """Bus, other bus, length and weight: to each near bus, and to each far pivot on behalf of its region."""
    size = graph.shape[0]
    reach = closeness = graph
    for _ in range(_NEAR_HOPS - 1):
        reach = csr_array((reach + reach @ graph) > 0, dtype=float)
        closeness = closeness + reach
    near = closeness.tocoo()
    apart = near.row != near.col
    pivot, far = np.nonzero(hops > _NEAR_HOPS)
    region = np.bincount(hops.argmin(axis=0), minlength=len(pivots)) if size > len(pivots) else np.ones(size)
    length = np.concatenate([_NEAR_HOPS + 1 - near.data[apart], hops[pivot, far]])
    weight = np.concatenate([np.ones(apart.sum()), region[pivot]]) / length**2
    return (
        np.concatenate([near.row[apart], far]),
        np.concatenate([near.col[apart], pivots[pivot]]),
        length,
        weight,
    )


def _relax(points: np.ndarray, bus: Indices, other: Indices, length: Floats, weight: Floats) -> np.ndarray:
    """Stress majorisation: each bus moves to the weighted mean of where its springs would have it."""
    total = np.bincount(bus, weight, len(points))
    mean = csr_array((weight / total[bus], (bus, np.arange(len(bus)))), (len(points), len(bus)))
    for _ in range(_ROUNDS):
        offset = points[bus] - points[other]
        points = points + 0.9 * (mean @ (offset * (length / np.maximum(np.abs(offset), 1e-9) - 1)))
    return points
