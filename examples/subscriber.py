"""Follows the setpoint of one bus, as whatever opens its breakers should. It needs only paho-mqtt.

    python examples/subscriber.py 59 --host 127.0.0.1 --port 1883

Put your own switching in `carry_out`. The clocks of this host and the agent must agree to well within
the agent's `valid_for_s`. The payload is described in docs/reference/interface.md.
"""

import argparse
import contextlib
import json
import math
import queue
import time
from typing import Any

from paho.mqtt import client as paho


def carry_out(shed_mw: float, reserve_mw: float, feeders: list[str]) -> None:
    """The values are totals, not changes."""
    print(f"keep {shed_mw:.2f} MW off, move generation by {reserve_mw:+.2f} MW, open {feeders}", flush=True)


def parse(payload: bytes, bus: int) -> dict[str, Any]:
    """Raises ValueError for anything but a setpoint of this bus."""
    setpoint = json.loads(payload)
    if not isinstance(setpoint, dict) or (setpoint.get("schema"), setpoint.get("bus")) != (1, bus):
        raise ValueError(f"not a setpoint of schema 1 for bus {bus}")
    for key in ("seq", "valid_until", "shed_mw", "reserve_mw"):
        if type(setpoint.get(key)) not in (int, float) or not math.isfinite(setpoint[key]):
            raise ValueError(f"{key} is not a number")
    return setpoint


def follow(payloads: queue.SimpleQueue[bytes], bus: int) -> None:
    latest = done = None
    while True:
        # Order counts only while the latest is valid: an agent that lost its state counts from 1 again,
        # and whatever it sent before the latest has expired by then.
        if latest and time.time() > latest["valid_until"]:
            print("alarm: no valid setpoint; what is off stays off", flush=True)
            latest = None
        try:
            setpoint = parse(payloads.get(timeout=0.2), bus)
            if time.time() > setpoint["valid_until"]:
                raise ValueError(f"seq {setpoint['seq']} has expired")
            if latest and setpoint["seq"] <= latest["seq"]:
                raise ValueError(f"seq {setpoint['seq']} is not after {latest['seq']}")
        except queue.Empty:
            continue
        except (ValueError, OverflowError, RecursionError) as error:
            print(f"ignored: {error}", flush=True)
            continue
        wanted = (setpoint["shed_mw"], setpoint["reserve_mw"], setpoint.get("feeders", []))
        if wanted != done or not latest:
            carry_out(*wanted)
        latest, done = setpoint, wanted


def main() -> None:
    parser = argparse.ArgumentParser(description="Follow the setpoint of one bus.")
    parser.add_argument("bus", type=int)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    arguments = parser.parse_args()

    payloads: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(f"gridshed/{arguments.bus}/setpoint")
    client.on_message = lambda _client, _user, message: payloads.put(message.payload)
    client.reconnect_delay_set(1, 1)
    client.connect_async(arguments.host, arguments.port, keepalive=5)
    client.loop_start()
    print(f"waiting for a setpoint of bus {arguments.bus}", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        follow(payloads, arguments.bus)


if __name__ == "__main__":
    main()
