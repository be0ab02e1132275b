"""From a site's wiring to its sources. A new kind of source is added here and to `AnySource`."""

from typing import assert_never

from gridshed_agent.config.modbus import ModbusTcpSettings
from gridshed_agent.config.mqtt import MqttSettings
from gridshed_agent.config.site import Site, Wiring
from gridshed_agent.sources.modbus import ModbusSource, tcp_client
from gridshed_agent.sources.mqtt import MqttSource
from gridshed_agent.sources.source import Deliver, Source


def make_sources(site: Site, deliver: Deliver) -> list[Source]:
    return [_make_source(site, wiring, deliver) for wiring in site.wiring]


def _make_source(site: Site, wiring: Wiring, deliver: Deliver) -> Source:
    match settings := wiring.settings:
        case MqttSettings():
            return MqttSource(wiring, settings, site.config.mqtt, deliver)
        case ModbusTcpSettings():
            return ModbusSource(wiring, settings, tcp_client(settings), deliver)
        case _:
            assert_never(settings)
