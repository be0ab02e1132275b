"""What one bus measures around an outage at nominal load."""

from gridshed_trainer.data.meters import Meters
from gridshed_trainer.grid.case import Contingency


def outage(study, *branches):
    """The power flow with these branches out, and the states before and after."""
    flow, pre = study.power_flow(Contingency(branches)), study.nominal
    return flow, pre, flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)


def snapshots(study, bus, *branches):
    """A line for `gridshed-agent decide`, and the bus's optimal shed at the study's margin."""
    meters = Meters(study.case)
    site = next(site for site in meters.sites if site.number == bus)
    flow, pre, post = outage(study, *branches)
    case = {
        name: dict(zip(site.signals, meters.read(state)[site.span].tolist(), strict=True))
        for name, state in (("pre", pre), ("post", post))
    }
    return case, study.solver(flow.network).solve(pre, post).shed_mw[site.index]
