"""What `check` says of a Modbus source, beyond its count of errors."""

from collections.abc import Iterator

from gridshed_agent.config.modbus import ModbusSettings, ModbusTcpSettings
from gridshed_agent.config.source import SignalSettings
from gridshed_agent.config.units import quantity_of
from gridshed_agent.core.signals import VM, is_signal
from gridshed_agent.sources.source import FAULT_SHARE, WARNING_SHARE, Finding

_SHARE = "give the sources behind it the same host and type, and `share_connection: true`"


def connection_findings(
    settings: ModbusSettings, merges: int, hang_ups: int, unanswered: bool, lost_share: float
) -> Iterator[Finding]:
    if lost_share > WARNING_SHARE:
        text = f"failed reads took {min(lost_share, 1):.0%} of the time; see timeout_s and request_pause_s"
        yield Finding("fault" if lost_share > FAULT_SHARE else "warning", text)
    if not isinstance(settings, ModbusTcpSettings):
        return
    place = f"{settings.host}:{settings.port}"
    if merges and not settings.line:
        text = f"{place} keeps only one client, so its sources now share a connection"
        yield Finding("note", f"{text}; `share_connection: true` does so from the start")
    if hang_ups:
        text = (
            f"{place} closed the connection {'once' if hang_ups == 1 else f'{hang_ups} times'}, as a gateway "
            "does that keeps only one client: stop its other clients (a running agent is one) or let it "
            f"accept more, and {_SHARE}"
        )
        yield Finding("warning" if hang_ups == 1 else "fault", text)
    elif unanswered:
        yield Finding("note", f"if {place} serves only one client, stop the others, and {_SHARE}")


def meter_findings(settings: ModbusSettings, wires: int | None, blank: set[str]) -> Iterator[Finding]:
    """`blank` are the signals that were always missing or zero."""
    if not (meter := settings.meter):
        return
    if wires == 3:
        yield Finding("note", "the voltage to neutral is not usable, so that between lines is taken")
    for name in sorted(filter(is_signal, blank)):
        if advice := meter.if_absent.get(quantity_of(name)):
            yield Finding("warning", f"{name} was always missing or zero: {advice}")
    if meter.input_range_v and settings.base_kv:
        # Without a ratio the meter may apply its own, and what reaches its terminals is then not known.
        ratio = settings.factor(VM, SignalSettings())
        volts, (low, high) = 1000 * settings.base_kv / ratio, meter.input_range_v
        if ratio != 1 and not low <= volts <= high:
            text = (
                f"pt_ratio leaves {volts:.0f} V between lines, and this meter measures {low:g} to {high:g} V"
            )
            yield Finding("warning", text)
