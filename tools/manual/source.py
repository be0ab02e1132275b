"""What only the source holds: the text under a field, and a signature as it was written."""

import ast
import inspect
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any


@cache
def _module(path: str) -> ast.Module:
    return ast.parse(Path(path).read_text(encoding="utf-8"))


def definition(thing: Any) -> ast.ClassDef | ast.FunctionDef:
    """Of a class, a function or a method."""
    node: ast.Module | ast.ClassDef | ast.FunctionDef = _module(inspect.getfile(thing))
    for name in thing.__qualname__.split("."):
        node = next(n for n in node.body if isinstance(n, ast.ClassDef | ast.FunctionDef) and n.name == name)
    assert not isinstance(node, ast.Module)
    return node


def field_texts(cls: type) -> dict[str, str]:
    """By field, the string that follows it in the body of this very class."""
    texts = {}
    for statement, following in pairwise(definition(cls).body):
        match statement, following:
            case (
                ast.AnnAssign(target=ast.Name(name)) | ast.Assign(targets=[ast.Name(name)]),
                ast.Expr(ast.Constant(str(text))),
            ):
                texts[name] = " ".join(text.split())
    return texts
