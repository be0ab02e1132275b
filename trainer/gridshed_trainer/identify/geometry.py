"""How far apart two outages lie at one bus: as subspaces, and as clouds of measured steps."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Indices

# Factors are MW per MW, so a direction this weak is rounding, or a watt for every 10 MW lost.
_RANK_TOLERANCE = 1e-7
# Rounding turns the weakest direction that is kept by less than this.
SAME_ANGLE_DEG = 1e-3


def bases(factors: Floats) -> tuple[Floats, Indices]:
    """Orthonormal bases of [outage, line, lost], with zero columns past each rank, and the ranks."""
    vectors, values, _ = np.linalg.svd(factors, full_matrices=False)
    kept = values > _RANK_TOLERANCE * np.maximum(values[:, :1], 1.0)
    return vectors * kept[:, None, :], kept.sum(axis=1)


def largest_angles_deg(basis: Floats, rank: Indices, first: Indices, second: Indices) -> Floats:
    """The largest principal angle of each pair: 0 if one subspace lies in the other, as {0} does in any.

    Its sine is the norm of the smaller basis's part outside the larger. The cosine would lose small angles.
    """
    swap = rank[first] > rank[second]
    small, large = np.where(swap, second, first), np.where(swap, first, second)
    complement = np.eye(basis.shape[1]) - basis @ basis.transpose(0, 2, 1)
    sine = np.linalg.norm(np.einsum("pij,pj->pi", complement[large], basis[small, :, 0]), axis=1)
    if (wide := rank[small] > 1).any():
        sine[wide] = np.linalg.norm(complement[large[wide]] @ basis[small[wide]], ord=2, axis=(1, 2))
    return np.asarray(np.degrees(np.arcsin(np.minimum(sine, 1.0))))


def separations(mean: Floats, covariance: Floats, first: Indices, second: Indices) -> Floats:
    """The Mahalanobis distance √(Δᵀ Σ⁻¹ Δ) between each pair's means, Σ being their mean covariance."""
    gap = mean[first] - mean[second]
    scaled = np.linalg.solve(covariance[first] + covariance[second], gap[..., None])[..., 0]
    squared: Floats = 2 * np.einsum("pi,pi->p", gap, scaled)
    return np.sqrt(np.maximum(squared, 0.0))
