"""The topics of the tiny model's bus, and an outage there."""

from tests.support.tiny_model import BUS, stepped

SETPOINT, ADVICE, STATUS, COMMAND, MEASUREMENTS = (
    f"gridshed/{BUS}/{leaf}" for leaf in ("setpoint", "advice", "status", "command", "measurements")
)
MQTT = {"type": "mqtt", "topic": MEASUREMENTS}
# An agent then arms, and arms again, sooner. Its window stays as long, to hold readings on a busy machine.
BRISK = {"pre_s": 0.4, "pre_gap_s": 0.2, "action_s": 0.3, "own_action_s": 0.5}


def trip(subscriber, feed, topic=SETPOINT, since=0):
    subscriber.wait(topic, since=since, state="armed")
    feed.values = stepped(p=20)
    return subscriber.wait(topic, since=since, state="latched")


def wait_for_alarm(subscriber, alarm, since=0, raised=True):
    return subscriber.wait(STATUS, lambda body: body["online"] and (alarm in body["alarms"]) == raised, since)
