"""The shipped Prometheus config, alert rules and dashboard, against a real Prometheus and a real agent."""

import json
import re
import shutil
import subprocess
import time
from pathlib import Path
from urllib.error import URLError
from urllib.parse import urlencode

import pytest

from gridshed_agent.daemon.status import Alarm
from tests.support.agent_process import get_local
from tests.support.tiny_pair import write_pair_model
from tests.support.tiny_site import trip
from tests.support.waiting import free_port, wait_for

FOLDER = Path(__file__).parents[2] / "configs/prometheus"
RULES = (FOLDER / "alerts.yaml").read_text()
PANELS = json.loads((FOLDER / "grafana_dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
@pytest.mark.parametrize("arguments", ["check config prometheus.yaml", "test rules alerts_test.yaml"])
def test_promtool(arguments):
    result = subprocess.run(["promtool", *arguments.split()], cwd=FOLDER, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alarm_has_a_rule_and_every_rule_a_test():
    covered = {name for names in re.findall(r'alarm=~?"(.*?)"', RULES) for name in names.split("|")}
    # Those two come from the count of events that were not decided.
    assert covered == set(Alarm) - {Alarm.UNFAMILIAR, Alarm.UNSETTLED}
    tested = re.findall(r"alertname: (\w+)", (FOLDER / "alerts_test.yaml").read_text())
    assert set(re.findall(r"alert: (\w+)", RULES)) == set(tested)


@pytest.mark.skipif(not shutil.which("prometheus"), reason="needs prometheus")
def test_a_real_prometheus_scrapes_alerts_and_answers_the_dashboard(
    tmp_path, request, start, subscriber, feed
):
    model = write_pair_model(tmp_path, 7, valid_until=time.time() + 3600)
    (tmp_path / "key").write_text("k" * 32)
    peers = {"correction": "peers", "peers": {"key_file": "key"}}
    agent, port = start(model=model, feeders=[{"name": "a", "size_mw": 12}], **peers), free_port()
    config = (FOLDER / "prometheus.yaml").read_text().replace("9108", str(agent.metrics_port))
    (tmp_path / "prometheus.yaml").write_text(config.replace("5s", "1s"))
    (tmp_path / "alerts.yaml").write_text(RULES)
    options = [
        "--config.file=prometheus.yaml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    server = subprocess.Popen(["prometheus", *options], cwd=tmp_path)
    request.addfinalizer(lambda: (server.kill(), server.wait()))

    def query(expression):
        expression = expression.replace("$bus", ".*").replace("$__rate_interval", "1m")
        return json.loads(get_local(port, f"/api/v1/query?{urlencode({'query': expression})}"))["data"][
            "result"
        ]

    def firing():
        try:
            return query('ALERTS{alertname="GridshedShedding", alertstate="firing"}')
        except URLError:  # still starting
            return None

    trip(subscriber, feed)
    wait_for(firing, "the alert", timeout_s=60)
    assert query("gridshed_shed_watts")[0]["value"][1] == "10000000"
    for expression in QUERIES:
        query(expression)  # a malformed one is an HTTP error
    for name in set(re.findall(r"(?:gridshed|process)_\w+", RULES + " ".join(QUERIES))):
        assert query(name), f"no series {name}"
