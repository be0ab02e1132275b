"""Results on disk as they come. A killed evaluation resumes, and a revision builds on a finished one."""

import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from gridshed_agent.errors import InputError
from gridshed_trainer.data.fingerprint import digest_of
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.stored import make_folder, read_json, write_json

Context = TypeVar("Context")
Item = TypeVar("Item")
Records = dict[str, Any]  # by the key of an item

_ABOUT = "about.json"


class Kept:
    """Only an evaluation that was cut short is taken up. After a finished one, all is measured anew."""

    def __init__(self, folder: Path, settings: str, networks: Mapping[int, str]) -> None:
        """`settings` and `networks`, which is by bus, are digests of all that the results depend on."""
        self._folder = folder
        self._about: dict[str, Any] = {
            "settings": settings,
            "networks": {str(bus): one for bus, one in networks.items()},
        }
        if _about(folder) != self._about | {"finished": False}:
            shutil.rmtree(folder, ignore_errors=True)
            make_folder(folder)
            write_json(folder / _ABOUT, self._about | {"finished": False})

    def finish(self) -> None:
        write_json(self._folder / _ABOUT, self._about | {"finished": True})

    def follows(self, earlier: Path, but_for: Iterable[int]) -> bool:
        """Whether that evaluation is finished, and differs from this one only in these buses' networks."""
        about, ignored = _about(earlier), dict.fromkeys(map(str, but_for))
        return bool(
            about.get("finished", False)
            and about["settings"] == self._about["settings"]
            and about["networks"] | ignored == self._about["networks"] | ignored
        )

    def run(
        self,
        stage: str,
        work: Callable[[Context, Sequence[Item]], list[Any]],
        context: Context,
        tasks: Iterable[Sequence[Item]],
        workers: Workers,
    ) -> Records:
        """`work` gives a record for each item of a task. Items that have one already are left out."""
        found, tasks = records_in(self._folder, stage), list(tasks)
        missing = [left for task in tasks if (left := [item for item in task if str(item) not in found])]
        total = sum(map(len, tasks))
        with progress(stage, total, "case", total - sum(map(len, missing))) as bar:
            for task, records in workers.run(work, context, missing):
                new = dict(zip(map(str, task), records, strict=True))
                write_json(self._folder / f"{stage}_{digest_of(*new)}.json", {"records": new})
                found |= new
                bar.update(len(task))
        return found


def records_in(folder: Path, stage: str) -> Records:
    """A damaged file is passed over, and its work is then done again."""
    found: Records = {}
    for path in folder.glob(f"{stage}_*.json"):
        with suppress(InputError):
            found |= read_json(path, "", records=dict)["records"]
    return found


def _about(folder: Path) -> dict[str, Any]:
    try:
        about = read_json(folder / _ABOUT, "", settings=str, networks=dict, finished=bool)
    except InputError:
        return {}
    return {key: about[key] for key in ("settings", "networks", "finished")}
