"""Two buses with tiny models that can correct. Bus 7 draws its power over branch 1, which is rated 100 MVA.

Each MW more that bus 7 injects takes 0.8 MW off the branch, and each of bus 8 takes 0.4 MW off it.
"""

from gridshed_agent.core.card import Line
from gridshed_agent.core.factors import Factors, OfferTable, Sensitivity
from tests.support.tiny_model import QUIET, P, Q, tiny_model

OFFERS = OfferTable((7, 8), (0.25, 0.25), (50, 50), (8, 8), (0.5, 0.5), (35, 35), (50, 50))
CORRECTS = {"format_version": 2, "offers": OFFERS, "voltage_band_pu": (0.9, 1.1)}
RATED = {"lines": (Line(1, 100.0),), "sensitivities": (Sensitivity(1, Factors((7, 8), (0.8, 0.4))),)}


def write_pair_model(folder, bus, **changes):
    path = folder / f"bus_{bus}.onnx"
    path.write_bytes(tiny_model(bus=bus, **CORRECTS | (RATED if bus == 7 else {}) | changes))
    return path


def importing(mw):
    """Bus 7's signals, in balance. The tiny network finds a rise of the import harmless."""
    return QUIET | {P: -mw, Q: 0.0, "qd_mvar": 0.0, "pd_mw": 200.0, "pg_mw": 200.0 - mw}
