"""Every kind of source that a config may list."""

from gridshed_agent.config.c37118 import PmuTcpSettings, PmuUdpSettings
from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings
from gridshed_agent.config.mqtt import MqttSettings
from gridshed_agent.config.sparkplug import SparkplugSettings

AnySource = (
    MqttSettings | ModbusTcpSettings | ModbusRtuSettings | PmuTcpSettings | PmuUdpSettings | SparkplugSettings
)
