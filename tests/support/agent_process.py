"""`gridshed-agent` as a real process."""

import os
import re
import subprocess
import sys
import urllib.request

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import TIMEOUT_S, wait_for

AGENT = [sys.executable, "-m", "gridshed_agent"]


def run_agent(*arguments, stdin=""):
    """Runs a command to its end."""
    command = [*AGENT, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=2 * TIMEOUT_S)


def get_local(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", timeout=TIMEOUT_S) as reply:
        return reply.read().decode()


def write_config(folder, model, broker_port, sources, **keys):
    config = {
        "model": str(model),
        "mode": "active",
        "state_dir": "state",
        "mqtt": {"host": "127.0.0.1", "port": broker_port},
        "metrics": {"host": "127.0.0.1", "port": 0},
        "sources": sources,
        **keys,
    }
    path = folder / "agent.yaml"
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


class AgentProcess:
    """`gridshed-agent run`. Its log is printed at the end, so pytest shows it with a failure."""

    def __init__(self, config, env=None, command=AGENT):
        self._config, self._env, self._command = config, {**os.environ, **(env or {})}, command
        self._log = config.with_suffix(".log")

    def start(self):
        with self._log.open("w") as log:
            command = [*self._command, "run", "--config", self._config]
            self.process = subprocess.Popen(command, stderr=log, env=self._env)

    def stop(self):
        """Sends SIGTERM and returns the exit status."""
        self.process.terminate()
        return self.process.wait(TIMEOUT_S)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def metrics_port(self):
        return int(wait_for(lambda: re.search(r"metrics on \S+:(\d+)", self.log), "the metrics port")[1])

    def metrics_text(self):
        return get_local(self.metrics_port, "/metrics")

    def metric(self, name, **labels):
        """None if there is no such series."""
        families = text_string_to_metric_families(self.metrics_text())
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if s.name == name and labels.items() <= s.labels.items()), None)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log)
