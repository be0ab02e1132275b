"""The list of the Python API: each name with its signature and the first paragraph of its docstring."""

import ast
import inspect
from collections.abc import Sequence
from dataclasses import is_dataclass
from pkgutil import resolve_name
from typing import Any

from tools.manual.source import definition


def api_list(names: Sequence[str]) -> str:
    """A name is `module:function`, `module:Class` or `module:Class.method`."""
    return "\n".join(map(_entry, names))


def _entry(name: str) -> str:
    thing = resolve_name(name)
    if not (text := ast.get_docstring(definition(thing))):
        raise ValueError(f"{name} is listed in the manual, and has no docstring")
    module, _, own_name = name.partition(":")
    home = "" if "." in own_name else f" in `{module}`"
    summary = " ".join(text.split("\n\n")[0].split())
    return f"- `{own_name}{_signature(thing)}`{home}\n\n  {summary}"


def _signature(thing: Any) -> str:
    node = definition(thing)
    if isinstance(node, ast.FunctionDef):
        return _parameters(node) + (f" -> {ast.unparse(node.returns)}" if node.returns else "")
    if is_dataclass(thing):
        declared = (line for line in node.body if isinstance(line, ast.AnnAssign))
        return f"({', '.join(map(_field, declared))})"
    return _parameters(definition(thing.__init__)) if inspect.isfunction(thing.__init__) else ""


def _field(line: ast.AnnAssign) -> str:
    default = (
        ""
        if line.value is None
        else "=..."
        if isinstance(line.value, ast.Call)
        else f"={ast.unparse(line.value)}"
    )
    return f"{ast.unparse(line.target)}: {ast.unparse(line.annotation)}{default}"


def _parameters(node: ast.ClassDef | ast.FunctionDef) -> str:
    assert isinstance(node, ast.FunctionDef)
    return f"({ast.unparse(node.args).removeprefix('self').removeprefix(', ')})"
