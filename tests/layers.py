#!/usr/bin/env python3
"""Fails if the top-level modules of any crate import one another in a circle.

Cargo keeps the crates in layers, and nothing but this does the same inside one. Unit tests may import
what they like. A name that the crate's root re-exports counts as its module.
"""

import graphlib
import itertools
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

# From a module to those that it imports, each with one file that does so.
Imports = dict[str, dict[str, Path]]


def code_of(file: Path) -> str:
    without_tests = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
    return re.sub(r"//.*", "", without_tests)


def first_names(path: str) -> Iterator[str]:
    """The names that `path`, which follows a `::`, starts with: one, or each of a `{…}` list."""
    depth = 0
    for before, word in itertools.pairwise(["{", *re.findall(r"\w+|[{},;]|::", path)]):
        if word.isidentifier() and depth <= 1 and before in "{,":
            yield word
        depth += (word == "{") - (word == "}")
        if depth == 0:
            return


def imports_of(root: Path) -> Imports:
    source, root_code = root.parent, code_of(root)
    modules = set(re.findall(r"^(?:pub )?mod (\w+);", root_code, re.MULTILINE))
    homes = {module: module for module in modules}
    for module, names in re.findall(r"^pub use (?:self::)?(\w+)::([^;]*);", root_code, re.MULTILINE):
        if module in modules:
            homes = dict.fromkeys(re.findall(r"\w+", names), module) | homes
    imports: Imports = {module: {} for module in modules}
    for file in sorted(source.rglob("*.rs")):
        parts = file.relative_to(source).with_suffix("").parts
        if parts[0] not in modules or "tests" in parts:
            continue
        depth = len(parts) - (parts[-1] == "mod")
        to_root = rf"(?:\bcrate::|(?<![\w:])(?:super::){{{depth}}})(?=([^;]*))"
        for path in re.findall(to_root, code_of(file)):
            for module in {homes[name] for name in first_names(path) if name in homes} - {parts[0]}:
                imports[parts[0]].setdefault(module, file)
    return imports


def main() -> int:
    # The BPF programs are outside the workspace, and their maps' layer names the maps' values.
    listing = ["git", "ls-files", "*/src/lib.rs", "*/src/main.rs", "*/src/bin/*/main.rs", ":!ebpf"]
    roots = [Path(name) for name in subprocess.check_output(listing, text=True).split()]
    failures = 0
    for root in roots:
        imports = imports_of(root)
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            failures += 1
            print(f"{root}: modules import one another in a circle")
            for imported, importer in itertools.pairwise(error.args[1]):
                print(f"  {imports[importer][imported]} imports {imported}")
    print(f"layers: {len(roots) - failures} passed, {failures} failed")
    return int(failures > 0 or not roots)


if __name__ == "__main__":
    sys.exit(main())
