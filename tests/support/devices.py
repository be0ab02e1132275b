"""Sources made from config text as the agent makes them, and the frames that they deliver."""

import math

import yaml

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.config.site import Wiring
from gridshed_agent.files.settings import load_settings
from gridshed_agent.sources.factory import make_source
from tests.support.waiting import wait_for

TOPIC = "meters/7"


def load_config(folder, *sources, **keys):
    path = folder / "devices.yaml"
    path.write_text(yaml.safe_dump({"model": "unused", "mode": "advisory", **keys, "sources": list(sources)}))
    return load_settings(path, AgentConfig)


class Devices:
    """A source that lists no signals supplies `pd_mw` and `vm_pu`."""

    def __init__(self, folder, *sources, **keys):
        config, lines = load_config(folder, *sources, **keys), {}
        self.frames = []
        self.sources = [
            make_source(
                Wiring(name, settings, tuple(settings.listed) or ("pd_mw", "vm_pu")),
                config.mqtt,
                self.frames.append,
                lines,
            )
            for name, settings in zip(config.source_names, config.sources, strict=True)
        ]
        self.source = self.sources[0]

    def values(self, signal, since=0):
        """With None for a missing one. `since` is an earlier length of `frames`."""
        values = (frame.values[signal] for frame in self.frames[since:] if signal in frame.values)
        return [None if math.isnan(value) else value for value in values]

    def next_values(self, *signals):
        """Skips two readings of each, which may have been under way."""
        since = len(self.frames)
        wait_for(lambda: all(len(self.values(signal, since)) > 2 for signal in signals), str(signals))
        return [self.values(signal, since)[2] for signal in signals]

    def wait_for_error(self, kind, count=1):
        wait_for(lambda: self.source.errors[kind] >= count, f"an error of kind {kind}")

    def __enter__(self):
        for source in self.sources:
            source.start()
        return self

    def __exit__(self, *_):
        for source in self.sources:
            source.stop()
            print(source.name, +source.errors, source.last_error)
