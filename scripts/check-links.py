#!/usr/bin/env python3
"""Finds references to files and headings that do not exist.

Usage: check-links.py, from the root of the source, with or without git

It checks the inline relative links of Markdown files, and each path of a page under docs/ that
any other file names. It fetches nothing, so it leaves links with a scheme alone.
"""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
HEADING = re.compile(r"^#+ (.+)", re.MULTILINE)
LINK = re.compile(r"\]\((?!\w+:)([^)\s]+)\)")
NAMED = re.compile(r"(?<![\w/])(docs/[\w/-]+\.(?:md|png|svg)(?:#[\w-]+)?)")
# What builds and tools leave among the sources.
GENERATED = re.compile(r"dist|target|node_modules|__pycache__|.*\.so|\.(?!ci$).*")


def sources(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if GENERATED.fullmatch(path.name):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from sources(path)


def prose(text: str) -> str:
    """The text with its code blocks blanked, so that line numbers stay."""
    return FENCED.sub(lambda block: "\n" * block[0].count("\n"), text)


def anchors(page: Path) -> Iterator[str]:
    """The anchors that GitHub gives the page's headings."""
    seen: Counter[str] = Counter()
    for heading in HEADING.findall(prose(page.read_text(encoding="utf-8"))):
        slug = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        yield f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1


def faults(file: Path) -> Iterator[str]:
    text = file.read_text(encoding="utf-8", errors="replace")
    searches = [(NAMED, text, Path())]
    if file.suffix == ".md":
        searches.append((LINK, prose(text), file.parent))
    for pattern, searched, base in searches:
        for match in pattern.finditer(searched):
            path, _, anchor = match[1].partition("#")
            target = base / path if path else file
            line = searched.count("\n", 0, match.start()) + 1
            if not target.exists():
                yield f"{file}:{line}: {path} does not exist"
            elif anchor and target.suffix == ".md" and anchor not in anchors(target):
                yield f"{file}:{line}: no heading has the anchor {match[1]}"


def main() -> int:
    found = [fault for file in sources(Path()) for fault in faults(file)]
    for fault in dict.fromkeys(found):
        print(fault, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
