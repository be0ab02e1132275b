"""Every kind of source that a config may list."""

from gridshed_agent.config.modbus import ModbusTcpSettings
from gridshed_agent.config.mqtt import MqttSettings

AnySource = MqttSettings | ModbusTcpSettings
