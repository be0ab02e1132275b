"""Fills the generated parts of the manual from the code: `make docs`.

A page asks for one with `<!-- keys: CLASS ... -->` or `<!-- api: NAME ... -->`, closed by `<!-- end -->`.
"""

import re
from pathlib import Path

from tools.manual.api import api_list
from tools.manual.keys import key_table

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r"^(<!-- (keys|api): ([^>]+?) -->)\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)
_WRITERS = {"keys": key_table, "api": api_list}


def regenerated(page: str) -> str:
    return BLOCK.sub(lambda m: f"{m[1]}\n\n{_WRITERS[m[2]](m[3].split())}\n\n<!-- end -->", page)
