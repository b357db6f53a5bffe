"""Prints the record of the package in a directory: what its __all__ names, one promise a line."""

from __future__ import annotations

import ast
import sys
from collections.abc import Iterator
from pathlib import Path


def function(name: str, node: ast.FunctionDef) -> Iterator[str]:
    marks = [ast.unparse(mark) for mark in node.decorator_list]
    if "overload" in marks:
        return
    yield f"{'property' if 'property' in marks else 'def'} {name}"
    given = node.args
    defaults = [*[None] * (len(given.args) - len(given.defaults)), *given.defaults, *given.kw_defaults]
    for place, (argument, default) in enumerate(zip(given.args + given.kwonlyargs, defaults)):
        if argument.arg != "self":
            where = f"argument {place}" if place < len(given.args) else "keyword"
            yield f"def {name} {where}: {argument.arg}" + (f" = {ast.unparse(default)}" if default else "")


def members(node: ast.ClassDef) -> Iterator[str]:
    yield f"class {node.name}"
    yield from (f"class {node.name} is {ast.unparse(base)}" for base in node.bases)
    fields = [member for member in node.body if isinstance(member, ast.AnnAssign)]
    yield from (f"class {node.name} field {place:02}: {ast.unparse(field)}" for place, field in enumerate(fields))
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and (member.name[0] != "_" or member.name.endswith("__")):
            yield from function(f"{node.name}.{member.name}", member)
        elif isinstance(member, ast.Assign) and ast.unparse(member)[0] != "_":
            yield f"class {node.name}: {ast.unparse(member)}"


def record(package: Path) -> Iterator[str]:
    nodes = [node for path in package.glob("*.py") for node in ast.parse(path.read_bytes()).body]
    listed = next(n.value for n in nodes if isinstance(n, ast.Assign) and ast.unparse(n.targets[0]) == "__all__")
    public = ast.literal_eval(listed)
    for node in nodes:
        if isinstance(node, ast.ClassDef) and node.name in public:
            yield from members(node)
        elif isinstance(node, ast.FunctionDef) and node.name in public:
            yield from function(node.name, node)
        elif isinstance(node, ast.AnnAssign) and ast.unparse(node.target) in public:
            yield ast.unparse(node)


print(*record(Path(sys.argv[1])), sep="\n")
