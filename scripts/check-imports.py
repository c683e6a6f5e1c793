#!/usr/bin/env python3
"""Finds files of a Rust crate that import each other in a circle.

Usage: check-imports.py CRATE_FOLDER...

A file depends on the file that defines an item it names, through any number of re-exports.
`mod x;`, a re-export that the file does not itself use, and `#[cfg(test)]` modules count for
nothing. This reads tokens, not types, so it misses a method reached with no name from its file.
"""

import re
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/
    | [bc]?r(\#*)".*?"\1 | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'
    | '?\w+ | :: | \.\. | \S""",
    re.DOTALL | re.VERBOSE,
)
DEFINERS = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}

Names = list[str]
Graph = dict[Path, dict[Path, str]]


@dataclass(eq=False)
class Module:
    """One module: what it defines, what it imports, and every path that it mentions."""

    file: Path
    folder: Path
    parent: "Module | None" = None
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    imports: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: list[Names] = field(default_factory=list)

    def walk(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.walk()


# What a path names: a module, an item of the given file, or nothing in this crate.
Target = Module | Path | None


def tokens_of(file: Path) -> deque[str]:
    found = (match.group() for match in TOKEN.finditer(file.read_text("utf-8")))
    return deque(token for token in found if not token.startswith(("//", "/*")))


def use_tree(tokens: deque[str], prefix: Names) -> Iterator[tuple[str, Names]]:
    """Takes one `use` tree off the tokens, and yields each name that it binds with its path."""
    path = list(prefix)
    while tokens[0] not in {"{", "}", ",", ";", "as"}:
        if (token := tokens.popleft()) != "::" and not (token == "self" and path):
            path.append(token)
    if tokens[0] == "{":
        while tokens.popleft() != "}":
            if tokens[0] != "}":
                yield from use_tree(tokens, path)
    elif tokens[0] == "as":
        tokens.popleft()
        yield tokens.popleft(), path
    else:
        yield path[-1], path


def read_child(parent: Module, tokens: deque[str], head: str) -> None:
    """Reads the module that follows `mod`. `head` is its attributes, without spaces."""
    name = tokens.popleft()
    child = Module(parent.file, parent.folder / name, parent)
    if tokens.popleft() == ";":
        if moved := re.search(r'#\[path="(.*?)"]', head):
            child.file = parent.file.parent / moved[1]
        elif (child.folder / "mod.rs").exists():
            child.file = child.folder / "mod.rs"
        else:
            child.file = parent.folder / f"{name}.rs"
        tokens = tokens_of(child.file)
    read(child, tokens)
    if not re.search(r"#\[cfg\((all\()?test\b", head):
        parent.children[name] = child


def read(module: Module, tokens: deque[str]) -> None:
    """Takes the module's body off the tokens."""
    depth = 0
    statement: list[str] = []
    while tokens and depth >= 0:
        token = tokens.popleft()
        before = statement[-1] if statement else ""
        statement.append(token)
        if token in {"{", "}", ";"}:
            depth += (token == "{") - (token == "}")
            statement = []
        elif token == "use" and tokens[0] != "<":
            for name, path in use_tree(tokens, []):
                if name == "*":
                    module.globs.append(path[:-1])
                    continue
                module.imports[name] = path
                if "pub" not in statement:
                    module.mentions.append(path)
        elif token == "mod" and tokens[1] in {"{", ";"}:
            read_child(module, tokens, "".join(statement))
            statement = []
        elif before in DEFINERS or statement[-3:-1] == ["macro_rules", "!"]:
            if depth == 0:
                module.defined.add(token)
        elif token.isidentifier() and before not in {".", "::"}:
            path = [token]
            while len(tokens) > 1 and tokens[0] == "::" and tokens[1].isidentifier():
                tokens.popleft()
                path.append(tokens.popleft())
            if len(path) > 1 or not tokens or tokens[0] != ":":
                module.mentions.append(path)


def look_up(
    module: Module, name: str, last: bool, seen: set[tuple[Module, str]]
) -> Target:
    """What `name` means in the module. At a path's end an item wins over a module of its name."""
    if name == "crate":
        return look_up(module.parent, name, last, seen) if module.parent else module
    if name in {"self", "super"}:
        return module if name == "self" else module.parent
    child = module.children.get(name)
    if child and not last or (module, name) in seen:
        return child
    if name in module.defined:
        return module.file
    seen = seen | {(module, name)}
    if name in module.imports:
        return resolve(module, module.imports[name], last, seen)
    for glob in module.globs if child is None else []:
        source = resolve(module, glob, False, seen)
        if isinstance(source, Module) and (found := look_up(source, name, last, seen)):
            return found
    return child


def resolve(
    module: Module, path: Names, last: bool, seen: set[tuple[Module, str]]
) -> Target:
    """What a path means in the module."""
    for index, name in enumerate(path):
        found = look_up(module, name, last and index == len(path) - 1, seen)
        if found is None and index > 0 and name not in module.imports:
            return module.file  # A macro defines it.
        if not isinstance(found, Module):
            return found
        module = found
    return module


def dependencies(source: Path) -> Graph:
    """For each file, the files that it depends on, each with one path that shows it."""
    graph: Graph = {}
    for pattern in ["lib.rs", "main.rs", "bin/*.rs", "bin/*/main.rs"]:
        for file in source.glob(pattern):
            root = Module(file, file.parent)
            read(root, tokens_of(file))
            for module in root.walk():
                edges = graph.setdefault(module.file, {})
                for path in module.mentions:
                    target = resolve(module, path, True, set())
                    if isinstance(target, Path) and target != module.file:
                        edges.setdefault(target, "::".join(path))
    return graph


def shortest_circle(graph: Graph, start: Path) -> list[Path]:
    """The shortest way from a file back to itself, both ends included. Empty if there is none."""
    ways, reached = deque([[start]]), set()
    while ways:
        way = ways.popleft()
        for file in graph.get(way[-1], {}):
            if file == start:
                return [*way, file]
            if file not in reached:
                reached.add(file)
                ways.append([*way, file])
    return []


def circles(graph: Graph) -> Iterator[str]:
    """Describes circles, short ones first, until every file that is in one has been shown."""
    shown: set[Path] = set()
    for circle in sorted(
        (shortest_circle(graph, file) for file in sorted(graph)), key=len
    ):
        if not shown.issuperset(circle):
            shown.update(circle)
            steps = (
                f"\n    {a} uses {graph[a][b]} of {b}" for a, b in pairwise(circle)
            )
            yield "these files import each other in a circle:" + "".join(steps)


def problems(crate: Path) -> list[str]:
    source = crate / "src"
    try:
        graph = dependencies(source)
    except (OSError, UnicodeError) as error:
        return [f"cannot read {crate}: {error}"]
    if not graph:
        return [f"{crate} has no src/lib.rs or src/main.rs: name a crate's folder"]
    return list(circles(graph))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    report = [problem for crate in sys.argv[1:] for problem in problems(Path(crate))]
    sys.exit("\n".join(report) or None)
