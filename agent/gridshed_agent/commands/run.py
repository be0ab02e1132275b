"""`gridshed-agent run`: the daemon."""

import logging
import signal
from pathlib import Path

from gridshed_agent.config.site import load_site
from gridshed_agent.daemon.logs import start_logging
from gridshed_agent.daemon.loop import Agent

_log = logging.getLogger(__name__)


def run(config: Path) -> int:
    site = load_site(config)
    start_logging(logging.INFO)
    agent = Agent(site)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: agent.stop())
    # The default would end the process, and with it the repeats of a latched setpoint.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    agent.run()
    _log.info("stopped")
    return 0
