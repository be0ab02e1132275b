"""The bus voltages just after a switching, from a linear network. Newton's method starts from them."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import spsolve

from gridshed_agent.core.signals import Flags
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.grid.state import Phasors


def estimated_voltages(y: Admittances, live: Flags, shunts: Phasors, currents: Phasors) -> Phasors:
    """Y·V = I, with loads and faults among the `shunts`, and each machine as its Norton equivalent."""
    buses = np.arange(len(live))
    values = np.concatenate([y.own, y.mutual, np.where(live, y.shunt + shunts, 1.0)])
    places = np.concatenate([y.near, y.near, buses]), np.concatenate([y.near, y.far, buses])
    return np.asarray(spsolve(coo_matrix((values, places)).tocsc(), np.where(live, currents, 1.0)))
