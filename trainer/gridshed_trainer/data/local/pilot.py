"""Two short AC runs at the nominal point, which set up the sampling of a local dataset."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import FREQ, Flags, Floats
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.local.labels import after_pack
from gridshed_trainer.data.local.packing import Packer
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.priorities import can_happen
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.study.study import Study

_QUIET_SAMPLES = 16
# Of a quiet period's step. A trigger is 5σ, and the noise seldom lifts a smaller step than this over it.
_KEPT_SIGMAS = 3.0
_LEAST_STEP = 1e-6


def least_steps(study: Study, meters: Meters) -> Floats:
    """For each signal, the smallest step that is worth storing. Frequency alone never is."""
    simulator, rng = Simulator(study, Contingency()), stream(study.settings.seed, "pilot")
    squares = [np.zeros(len(meters))]
    for _ in range(_QUIET_SAMPLES):
        with suppress(SampleError):
            pre, post = map(meters.read, simulator.states(rng))
            squares.append((post - pre) ** 2)
    variance, typical = np.mean(squares, axis=0), meters.read(study.nominal)
    for site in meters.sites:
        variance[site.span] += 2 * instruments(site.signals, study.noise).sigma(typical[site.span]) ** 2
        variance[site.span.start + site.signals.index(FREQ)] = np.finfo(np.float32).max
    return np.asarray(np.maximum(_KEPT_SIGMAS * np.sqrt(variance), _LEAST_STEP))


class Pilot(NamedTuple):
    """By outage, from an AC power flow. The screen is blind to Mvar and to voltages."""

    offsets: Floats  # what it adds to the screen's estimate
    highest_pu: Floats  # of the voltages near the outage


def pilot_outages(study: Study, packer: Packer, outages: Sequence[Contingency], wanted: Flags) -> Pilot:
    estimate, found = packer.screen.pushed(study.nominal), Pilot(*np.zeros((2, len(outages))))
    no_drift = np.ones(len(study.case.buses))

    def solve(members: Indices) -> None:
        try:
            event, pushed = after_pack(study, pack := packer.pack(members), study.nominal, no_drift)
        except SampleError:
            for half in np.array_split(members, 2) if len(members) > 1 else ():
                solve(half)
        else:
            found.offsets[members] = np.maximum(pushed, estimate.min()) - estimate[members]
            np.maximum.at(found.highest_pu, members[pack.bus_owner], event.post.vm_pu)

    rng = stream(study.settings.seed, "pilot", "outages")
    waiting = rng.permutation(np.flatnonzero(wanted & can_happen(study, outages)))
    while len(waiting):
        solve(members := packer.fill(waiting, hard=False))
        waiting = waiting[~np.isin(waiting, members)]
    return found
