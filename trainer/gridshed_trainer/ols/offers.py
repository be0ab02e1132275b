"""From a study's prices to the coefficients and bounds of the closed-form rule."""

import numpy as np

from gridshed_agent.core.rule import ReserveOffer, ShedOffer
from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.network import Network
from gridshed_trainer.ols.problem import Prices


def offers(network: Network, prices: Prices) -> tuple[ReserveOffer[Floats], ShedOffer[Floats]]:
    """By bus. One that cannot act has bounds of no width, and a curvature of 1 that then has no effect."""
    generates = network.pmax_mw > 0
    up_mw = np.where(generates, prices.reserve_share * network.pmax_mw, 0.0)
    installed_mw = network.pmax_mw if prices.installed_mw is None else prices.installed_mw
    priced_mw = np.where(generates, prices.reserve_share * installed_mw, 1.0)
    reserve = ReserveOffer(
        # 2·a1·up = reserve_price
        a1=np.where(generates, prices.reserve_price / (2 * priced_mw), 1.0),
        pmin_mw=np.where(generates, network.pmin_mw, network.schedule_mw),
        pmax_mw=np.where(generates, network.pmax_mw, network.schedule_mw),
        up_mw=up_mw,
    )
    nominal_mw = network.case.buses.pd_mw if prices.nominal_mw is None else prices.nominal_mw
    loaded = (nominal_mw > 0) & network.energised
    rise = prices.shed_price_full - prices.shed_price
    shed = ShedOffer(
        # 2·a2·(nominal / 2) + b2 = shed_price_full
        a2=np.where(loaded, rise / np.where(loaded, nominal_mw, 1.0), 1.0),
        b2=prices.shed_price,
        share=np.where(loaded, prices.shed_share, 0.0),
    )
    return reserve, shed
