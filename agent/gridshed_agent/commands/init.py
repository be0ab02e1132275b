"""`gridshed-agent init`: a commented config that lists the signals of one model."""

import sys
from pathlib import Path

from gridshed_agent.core.card import ModelCard, Signal
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, branch_row
from gridshed_agent.files.starter import deliver, path_in
from gridshed_agent.model import load_model

_MEANINGS = {
    PD: "load, + drawn",
    QD: "load, + drawn (lagging)",
    PG: "all units, + generated",
    VM: "bus voltage, per unit",
    FREQ: "frequency",
}

_CONFIG = """\
# The agent of bus {bus}{name}, from the study {study!r}.
# docs/reference/agent.md and docs/reference/devices.md list every key. Paths are relative to this file.
model: {model}
mode: advisory                  # publishes on gridshed/{bus}/advice; `active` on .../setpoint
state_dir: state                # under systemd: /var/lib/gridshed/{bus}
mqtt: {{host: 127.0.0.1, port: 1883}}
metrics: {{host: 127.0.0.1, port: 9108}}
commands: false                 # true obeys block, reset and restore on gridshed/{bus}/command
strict_commands: true           # only with `ts` and `event_id`, as `gridshed-agent command` sends them
{limit}{correction}
# Wire every signal below, then run `gridshed-agent check`. Powers are three-phase totals.
# `unit` is the device's: W, kW, MW; var, kvar, Mvar; V_LL, kV_LL, V_LN, kV_LN; Hz, mHz.
# Set `sign: -1` where the device counts the other way.
sources:
  - type: mqtt
    topic: gridshed/{bus}/measurements   # {{"ts": Unix seconds, "pd_mw": ...}}, 10 times a second or more
    {base_kv}
    signals:
{signals}

  # To read a signal from a meter, move it from the list above to a source like this:
  # - type: modbus_tcp
  #   host: 127.0.0.1
  #   signals:
  #     pd_mw: {{address: 0, format: float32, unit: kW}}
"""

_CORRECTION = """
# After an event, the agent corrects until its own limits hold: see docs/reference/correction.md.
# correction:
#   mode: own                   # `off` only raises the alarms; `peers` also needs the section below
#   without_event: false        # true also corrects an overload that creeps up
# peers:
#   key_file: peers.key         # the same at every bus, from `openssl rand -hex 32`
#   broker: {host: 127.0.0.1, port: 1883}   # by default, the one of `mqtt`
#   topic: gridshed/peers
"""
_NO_CORRECTION = """
# This model carries no sensitivities, so the agent cannot correct: see docs/reference/correction.md.
"""


def init(model: Path, out: Path | None) -> int:
    deliver(first_config(load_model(model).card, path_in(out, model)), out)
    if out:
        print(f"wrote {out}; wire its signals, then run `check`", file=sys.stderr)
    return 0


def first_config(card: ModelCard, model: str) -> str:
    entries = [f"      {signal.name}: {_scaling(signal.name)}" for signal in card.signals]
    width = max(map(len, entries)) + 2
    lines = (
        f"{entry:<{width}}# {_meaning(signal, card)}; trained {trained_range(signal)}"
        for entry, signal in zip(entries, card.signals, strict=True)
    )
    limit = ""
    if card.shed:
        most_mw = card.shed.share * card.signals[card.signal_names.index(PD)].high
        limit = f"{f'# max_shed_mw: {most_mw:.4g}':<32}# a limit of your own; this is the most in training\n"
    base_kv = f"base_kv: {card.base_kv:g}" if card.base_kv > 0 else "# base_kv: 138"
    return _CONFIG.format(
        bus=card.bus,
        name=_named(card, "bus"),
        study=card.study,
        model=model,
        limit=limit,
        correction=_CORRECTION if card.corrects else _NO_CORRECTION,
        base_kv=f"{base_kv:<28}# between lines; needed if vm_pu has a unit",
        signals="\n".join(lines),
    )


def trained_range(signal: Signal) -> str:
    digits = 3 if signal.name in (VM, FREQ) else 2
    return f"{signal.low:z.{digits}f} to {signal.high:z.{digits}f}"


def _scaling(name: str) -> str:
    if name in (VM, FREQ):
        return "{}" if name == VM else "{unit: Hz}"
    return f"{{unit: {'Mvar' if name.endswith('_mvar') else 'MW'}, sign: 1}}"


def _meaning(signal: Signal, card: ModelCard) -> str:
    if not (row := branch_row(signal.name)):
        return _MEANINGS[signal.name] + (_named(card, "units") if signal.name == PG else "")
    place = "line" if signal.far_bus is None else f"to bus {signal.far_bus}"
    return f"{place}{_named(card, f'branch_{row}')}, + leaving this bus"


def _named(card: ModelCard, key: str) -> str:
    """A line break in a name would end the comment, and make the rest a setting."""
    name = "".join(c if c.isprintable() else " " for c in card.names.get(key, ""))
    return f" ({name})" if name else ""
