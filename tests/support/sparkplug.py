"""A Sparkplug B edge node. The protobuf library encodes its messages, and no code of the agent's."""

import threading
import time

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from paho.mqtt import client as paho

from tests.support.waiting import TIMEOUT_S

INT8, INT16, INT32, INT64, UINT8, UINT16, UINT32, UINT64, FLOAT, DOUBLE, BOOLEAN, STRING = range(1, 13)
TEMPLATE = 19

# Each field's number and type, as in the specification. A list is repeated.
_MESSAGES = {
    "Payload": {
        **{"timestamp": (1, "uint64"), "metrics": (2, ["Metric"]), "seq": (3, "uint64")},
        **{"uuid": (4, "string"), "body": (5, "bytes")},
    },
    "Metric": {
        **{
            "name": (1, "string"),
            "alias": (2, "uint64"),
            "timestamp": (3, "uint64"),
            "datatype": (4, "uint32"),
        },
        **{"is_historical": (5, "bool"), "is_null": (7, "bool"), "properties": (9, "Properties")},
        **{"int_value": (10, "uint32"), "long_value": (11, "uint64"), "float_value": (12, "float")},
        **{"double_value": (13, "double"), "boolean_value": (14, "bool"), "string_value": (15, "string")},
        "template_value": (18, "Template"),
    },
    "Properties": {"keys": (1, ["string"]), "values": (2, ["Property"])},
    "Property": {"type": (1, "uint32"), "int_value": (3, "uint32"), "string_value": (8, "string")},
    "Template": {"metrics": (2, ["Metric"]), "template_ref": (4, "string")},
}


def _payload_class():
    file, kinds = descriptor_pb2.FileDescriptorProto(name="sparkplug"), descriptor_pb2.FieldDescriptorProto
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for key, (number, kind) in fields.items():
            label, kind = (
                (kinds.LABEL_REPEATED, kind[0]) if isinstance(kind, list) else (kinds.LABEL_OPTIONAL, kind)
            )
            typed = (
                {"type_name": kind} if kind in _MESSAGES else {"type": getattr(kinds, f"TYPE_{kind.upper()}")}
            )
            message.field.add(name=key, number=number, label=label, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _payload_class()


def encode(metrics=(), **fields):
    return Payload(metrics=metrics, **fields).SerializeToString()


def bd_seq(number):
    return {"name": "bdSeq", "datatype": INT64, "long_value": number}


def quality(code):
    return {
        "keys": ["engUnit", "Quality"],
        "values": [{"string_value": "MW"}, {"type": INT32, "int_value": code}],
    }


class EdgeNode:
    """The node `plant/rtu` with the device `meter`. It is born at the start and whenever it is asked."""

    def __init__(self, port, values):
        self.values, self.births = dict(values), 0
        self._port, self._seq = port, 0
        self._aliases = {name: alias for alias, name in enumerate(values)}
        self._lock, self._born = threading.RLock(), threading.Event()
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.will_set("spBv1.0/plant/NDEATH/rtu", encode([bd_seq(3)]), qos=1)
        client.on_connect = lambda *_: client.subscribe("spBv1.0/plant/NCMD/rtu")
        client.on_subscribe = lambda *_: self._announce()
        client.on_message = self._obey

    def _obey(self, _client, _user, sent):
        request = Payload.FromString(sent.payload)
        (metric,) = request.metrics
        asked = (metric.name, metric.datatype, metric.boolean_value) == (
            "Node Control/Rebirth",
            BOOLEAN,
            True,
        )
        if asked and abs(request.timestamp / 1000 - time.time()) < 60:
            self._announce()

    def _announce(self):
        with self._lock:
            self._seq = 0
            self._send("NBIRTH/rtu", [bd_seq(3)])
            known = [self._metric(name) | {"name": name, "datatype": DOUBLE} for name in self.values]
            self._send("DBIRTH/rtu/meter", known)
            self.births += 1
            self._born.set()

    def _metric(self, name):
        return {"alias": self._aliases[name], "double_value": self.values[name]}

    def _send(self, place, metrics, lost=False):
        content = encode(metrics, seq=self._seq % 256, timestamp=int(time.time() * 1000))
        self._seq += 1
        if not lost:
            self._client.publish(f"spBv1.0/plant/{place}", content)

    def change(self, values, lost=False):
        with self._lock:
            self.values |= values
            self._send("DDATA/rtu/meter", [self._metric(name) for name in values], lost)

    def crash(self):
        self._client.loop_stop()
        self._client.socket().close()

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._born.wait(TIMEOUT_S)
        # The broker has now passed the births on, so whoever comes next has missed them.
        self._client.publish("after/births", qos=1).wait_for_publish(TIMEOUT_S)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
