"""The topics of the tiny model's bus, and an outage there."""

from tests.support.tiny_model import BUS, stepped

SETPOINT, ADVICE, STATUS, COMMAND, MEASUREMENTS = (
    f"gridshed/{BUS}/{leaf}" for leaf in ("setpoint", "advice", "status", "command", "measurements")
)
MQTT = {"type": "mqtt", "topic": MEASUREMENTS}


def trip(subscriber, feed, topic=SETPOINT, since=0):
    subscriber.wait(topic, since=since, state="armed")
    feed.values = stepped(p=20)
    return subscriber.wait(topic, since=since, state="latched")


def wait_for_alarm(subscriber, alarm, since=0, raised=True):
    return subscriber.wait(STATUS, lambda body: body["online"] and (alarm in body["alarms"]) == raised, since)
