"""From a site's wiring to its sources. A new kind of source is added here and to `AnySource`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, assert_never

from gridshed_agent.config.c37118 import PmuTcpSettings, PmuUdpSettings
from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings
from gridshed_agent.config.mqtt import MqttSettings
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Site, Wiring
from gridshed_agent.config.sparkplug import SparkplugSettings
from gridshed_agent.sources.source import Deliver, Source

if TYPE_CHECKING:
    from gridshed_agent.sources.modbus.line import Line


def make_sources(site: Site, deliver: Deliver) -> list[Source]:
    lines: dict[Hashable, Line] = {}
    return [make_source(wiring, site.config.mqtt, deliver, lines) for wiring in site.wiring]


def make_source(wiring: Wiring, broker: Broker, deliver: Deliver, lines: "dict[Hashable, Line]") -> Source:
    """Each protocol is imported when it is needed, so one that is not configured takes no memory."""
    match settings := wiring.settings:
        case MqttSettings():
            from gridshed_agent.sources.mqtt.source import MqttSource

            return MqttSource(wiring, settings, broker, deliver)
        case SparkplugSettings():
            from gridshed_agent.sources.mqtt.sparkplug.source import SparkplugSource

            return SparkplugSource(wiring, settings, broker, deliver)
        case ModbusTcpSettings() | ModbusRtuSettings():
            from gridshed_agent.sources.modbus.line import Line
            from gridshed_agent.sources.modbus.source import ModbusSource

            line = lines.setdefault(settings.line or wiring.name, Line(settings, lines.values()))
            return ModbusSource(wiring, settings, line, deliver)
        case PmuTcpSettings() | PmuUdpSettings():
            from gridshed_agent.sources.c37118.source import PmuSource

            return PmuSource(wiring, settings, deliver)
        case _:
            assert_never(settings)
