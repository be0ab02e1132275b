"""`gridshed-agent run`: the daemon."""

import logging
import signal
from pathlib import Path

from gridshed_agent.daemon.logs import start_logging
from gridshed_agent.daemon.loop import Agent
from gridshed_agent.daemon.updates import load_site_or_kept

_log = logging.getLogger(__name__)


def run(config: Path) -> int:
    site = load_site_or_kept(config)
    start_logging(logging.INFO)
    agent = Agent(site)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: agent.stop())
    signal.signal(signal.SIGHUP, lambda *_: agent.updater.ask())
    agent.run()
    _log.info("stopped")
    return 0
