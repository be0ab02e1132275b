"""A conversation with the simulated PMU, without sockets."""

from gridshed_agent.config.c37118 import PmuSignal, PmuTcpSettings
from gridshed_agent.sources.c37118.session import Session
from gridshed_agent.sources.screening import Order
from tests.support.pmu import BASE_KV, STREAM_ID


def session_for(signals, datagrams=False, **keys):
    keys = {"base_kv": BASE_KV, "voltage": "V1", "vt_side": "bus", "stream_id": STREAM_ID} | keys
    signals = {name: PmuSignal(**signal) for name, signal in signals.items()}
    settings = PmuTcpSettings(type="c37118_tcp", host="127.0.0.1", signals=signals, **keys)
    return Session(settings, list(signals), Order(), datagrams)
