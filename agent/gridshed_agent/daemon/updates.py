"""Model updates. A thread of its own notices a new file and validates it; the control loop takes it."""

import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.config.site import ModelFile, Site, open_model, site_with
from gridshed_agent.core.card import ModelCard
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_agent.files.settings import load_settings
from gridshed_agent.signature import signature_path

_log = logging.getLogger(__name__)

# A file is read once it has stayed the same for this long, so that a copy in progress is left alone.
_POLL_S = 0.5


def load_site_or_kept(path: Path) -> Site:
    """If the running agent refused the model file, a restart goes on with the model that it kept."""
    config = load_settings(path, AgentConfig)
    try:
        kept = open_model(config, _kept_path(config))
    except InputError:
        return site_with(path, config, open_model(config, config.model))
    with contextlib.suppress(InputError):
        file = open_model(config, config.model)
        if file.model.card.bus == kept.model.card.bus:
            return site_with(path, config, file)
    return site_with(path, config, kept)


class Updater:
    """`deliver` gets each model that may replace the one in use. While `busy`, nothing is read."""

    def __init__(self, site: Site, deliver: Callable[[ModelFile], None], busy: Callable[[], bool]) -> None:
        self._config, self._good, self._deliver, self._busy = site.config, site.file, deliver, busy
        self.rejected = False
        self.rejections = 0
        self._asked = False
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._watch, name="updates", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def ask(self) -> None:
        """Read the file, whether or not it seems to have changed. Safe in a signal handler."""
        self._asked = True

    def _watch(self) -> None:
        # The first look always reads: the file may have changed since the agent opened it.
        tried, before = None, self._stamp()
        while not self._stopping.wait(_POLL_S):
            stamp = self._stamp()
            if stamp == before and (stamp != tried or self._asked) and not self._busy():
                asked, self._asked, tried = self._asked, False, stamp
                self._try(asked)
            before = stamp

    def _stamp(self) -> list[object]:
        config, stamp = self._config, list[object]()
        for path in filter(None, (config.model, signature_path(config.model), config.model_key)):
            with contextlib.suppress(OSError):
                status = path.stat()
                stamp.append((path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return stamp

    def _try(self, asked: bool) -> None:
        try:
            file = open_model(self._config, self._config.model, known=self._good)
            _require_same_bus(file.model.card, self._good.model.card, file.path)
        except InputError as error:
            self._keep()
            _log.error("%s; the model in use stays", error)
            self.rejected, self.rejections = True, self.rejections + 1
            return
        if file.model is not self._good.model:
            self._deliver(file)
        elif asked:
            _log.info("the model file is unchanged")
        self._good, self.rejected = file, False
        for path in (kept := _kept_path(self._config), signature_path(kept)):
            with contextlib.suppress(OSError):
                path.unlink()

    def _keep(self) -> None:
        kept = _kept_path(self._config)
        try:
            if self._good.signature:
                write_atomically(signature_path(kept), self._good.signature)
            write_atomically(kept, self._good.content)
        except OSError as error:
            _log.error("%s: cannot keep the model in use for a restart: %s", kept, error.strerror)


def _kept_path(config: AgentConfig) -> Path:
    return config.state_dir / f"{config.model.stem}.{config.mode}.kept.onnx"


def _require_same_bus(new: ModelCard, old: ModelCard, path: Path) -> None:
    if new.bus != old.bus:
        raise InputError(f"a model of bus {new.bus}, and this agent serves bus {old.bus}", path)
    if new.signal_names != old.signal_names:
        differing = ", ".join(sorted(set(new.signal_names) ^ set(old.signal_names))) or "their order"
        raise InputError(f"its signals differ from those in use ({differing}), which needs a restart", path)
