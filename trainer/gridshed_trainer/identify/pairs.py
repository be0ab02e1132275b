"""Every pair of outages as one bus sees it, in the active power on its own lines."""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Flags, Floats, branch_p, branch_row
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.evaluation.scores import NEEDLESS_MW
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.identify.geometry import SAME_ANGLE_DEG, bases, largest_angles_deg, separations
from gridshed_trainer.identify.outages import Outages
from gridshed_trainer.study.settings import Noise

# A threshold halfway between two clouds this many σ apart errs about once in 740 events.
CLEAR_SEPARATION = 6.0
_BATCH = 20_000
# Keeps the covariance regular on an idle line whose meter has no noise floor.
_LEAST_VARIANCE_MW2 = 1e-8


@dataclass(frozen=True)
class Pairs:
    """At one bus. The first three arrays are by outage, the rest by pair."""

    rank: Indices
    shed_mw: Floats
    visibility: Floats  # the separation from no outage at all
    first: Indices
    second: Indices
    angle_deg: Floats
    separation: Floats

    @property
    def distinct(self) -> Flags:
        return self.angle_deg > SAME_ANGLE_DEG

    @property
    def confused(self) -> Flags:
        return self.separation < CLEAR_SEPARATION

    @property
    def shed_gap_mw(self) -> Floats:
        """0 where either outage has no optimum."""
        return np.nan_to_num(np.abs(self.shed_mw[self.first] - self.shed_mw[self.second]))

    @property
    def costly(self) -> Flags:
        return self.confused & (self.shed_gap_mw > NEEDLESS_MW)

    @property
    def unnoticed(self) -> Flags:
        """By outage: it calls for a shed here, and looks like no outage."""
        return (self.visibility < CLEAR_SEPARATION) & (self.shed_mw > NEEDLESS_MW)


def line_signals(site: Site) -> dict[int, int]:
    """Each branch at the site, from 0, with the place of its active power among the signals."""
    # The feeder of a fixed injection has a branch's signals, but no far bus and no row in the case.
    rows = [branch_row(name) for name, far in zip(site.signals, site.far_bus, strict=True) if far is not None]
    return {row - 1: site.signals.index(branch_p(row)) for row in rows if row}


def compare(case: Case, site: Site, before: Floats, noise: Noise, outages: Outages) -> Pairs:
    """`before` holds the site's signals in the intact grid."""
    places = line_signals(site)
    lines, count = list(places), len(outages.names)
    leaving = np.where(case.branches.from_bus[lines] == site.index, 1.0, -1.0)
    # One more outage, which changes nothing, stands for no outage.
    factors = np.pad(outages.factors[:, lines] * leaving[:, None], ((0, 1), (0, 0), (0, 0)))
    mean = np.einsum("kil,kl->ki", factors, np.pad(outages.flow_mw, ((0, 1), (0, 0))))
    covariance = factors @ np.pad(outages.flow_covariance, ((0, 1), (0, 0), (0, 0))) @ factors.mT
    variance = _step_variance(site, before, noise, list(places.values()), mean)
    covariance += variance[:, :, None] * np.eye(len(lines))

    first, second = np.triu_indices(count, 1)
    angle_deg, separation = np.zeros(len(first)), np.zeros(len(first))
    rank, visibility = np.zeros(count + 1, np.int64), np.zeros(count)
    if lines:
        basis, rank = bases(factors)
        visibility = separations(mean, covariance, np.arange(count), np.full(count, count))
        for at in range(0, len(first), _BATCH):
            batch = slice(at, at + _BATCH)
            angle_deg[batch] = largest_angles_deg(basis, rank, first[batch], second[batch])
            separation[batch] = separations(mean, covariance, first[batch], second[batch])
    shed_mw = outages.shed_mw[:, site.index]
    return Pairs(rank[:count], shed_mw, visibility, first, second, angle_deg, separation)


def _step_variance(site: Site, before: Floats, noise: Noise, places: list[int], step: Floats) -> Floats:
    """[outage, line]: the noise of both snapshots, and the gain error on the step."""
    errors = instruments(site.signals, noise)
    after = np.tile(before, (len(step), 1))
    after[:, places] += step
    snapshots: Floats = (errors.sigma(before) ** 2 + errors.sigma(after) ** 2)[:, places]
    return snapshots + (noise.gain * step) ** 2 + _LEAST_VARIANCE_MW2
