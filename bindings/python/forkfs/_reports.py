"""What calls give back. The fields are those of `forkfs --json`."""

# `build` reads the annotations as text.
from __future__ import annotations

import base64
import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
PathText: TypeAlias = str


@dataclass(slots=True, repr=False)
class Fork:
    """A named, private twin of `base`, to work on at `path`."""

    name: str
    # A Path is several times the size of its text, and a batch has two for each file.
    _base: PathText
    _path: PathText
    method: str
    why: str | None
    parent: str | None
    created: datetime
    tree: bool
    template: bool

    @property
    def base(self) -> Path:
        return Path(self._base)

    @property
    def path(self) -> Path:
        return Path(self._path)

    def __repr__(self) -> str:
        names = (field.name.lstrip("_") for field in fields(self))
        return f"{type(self).__name__}({', '.join(f'{it}={getattr(self, it)!r}' for it in names)})"


@dataclass(slots=True)
class Changes:
    """Counts of changed paths."""

    added: int
    modified: int
    deleted: int


@dataclass(slots=True, repr=False)
class ForkStatus(Fork):
    """A fork and what was done in it. `overlaps` names other forks that changed the same paths."""

    changes: Changes
    base_changed: bool
    overlaps: list[str]


@dataclass(slots=True)
class Notice:
    """Something that a user should know about a call."""

    kind: str
    path: Path
    message: str


@dataclass(slots=True)
class CommitReport:
    """What a commit, undo or restore did. `id` is None if nothing changed."""

    id: int | None
    dry_run: bool
    committed: list[Path]
    unchanged: list[Path]
    skipped: list[Path]
    notices: list[Notice]


@dataclass(slots=True)
class FileDiff:
    """The change to one file. `patch` is what `git apply` takes."""

    path: Path
    status: str
    insertions: int
    deletions: int
    binary: bool
    patch: bytes


@dataclass(slots=True)
class Commit:
    """An entry of the log. It changed `count` paths, and `paths` has the first 20."""

    id: int
    kind: str
    name: str | None
    time: datetime
    count: int
    paths: list[Path]
    undoes: int | None
    undone_by: int | None
    late: list[Path]


@dataclass(slots=True)
class Version:
    """One content of a file, to read at `path`."""

    number: int
    path: Path
    size: int
    time: datetime
    commit: int | None
    live: bool
    late: bool


@dataclass(slots=True)
class Holder:
    """A process that has a file open or mapped, or is running it."""

    pid: int
    exited: bool
    foreign: bool
    command: str
    uid: int
    user: str | None
    access: str
    path: Path


@dataclass(slots=True)
class Conflict:
    """A base that stands in the way of a commit."""

    path: Path
    reason: str


@dataclass(slots=True)
class Recovery:
    """What recovery did."""

    rolled_forward: int
    rolled_back: int
    cleaned: int
    rebuilt: bool
    forks_found: int
    versions_found: int


@dataclass(slots=True)
class Collected:
    """What collection deleted."""

    versions: int
    forks: int
    leftovers: int
    bytes: int


def to_bytes(value: str | dict[str, str]) -> bytes:
    return value.encode() if isinstance(value, str) else base64.b64decode(value["base64"])


def to_path_text(value: str | dict[str, str]) -> str:
    # The filesystem's encoding need not be UTF-8.
    return value if isinstance(value, str) and value.isascii() else os.fsdecode(to_bytes(value))


def to_path(value: str | dict[str, str]) -> Path:
    return Path(to_path_text(value))


# The forks of a batch have one time.
@functools.lru_cache(maxsize=1)
def _to_time(value: str) -> datetime:
    return datetime.fromisoformat(value.replace("Z", "+00:00"))


def to_paths(values: list[Any]) -> list[Path]:
    return [to_path(value) for value in values]


# And few names and methods.
@functools.lru_cache(maxsize=8)
def _shared(value: str) -> str:
    return value


_CONVERSIONS: dict[object, Callable[[Any], object]] = {
    "Changes": lambda value: build(Changes, value),
    "Path": to_path,
    "PathText": to_path_text,
    "bytes": to_bytes,
    "datetime": _to_time,
    "list[Notice]": lambda values: build_all(Notice, values),
    "list[Path]": to_paths,
    "str": _shared,
}


@functools.cache
def _plan(report: Any) -> list[tuple[str, Callable[[Any], object] | None]]:
    return [(field.name.lstrip("_"), _CONVERSIONS.get(field.type)) for field in fields(report)]


def build(report: Callable[..., T], value: dict[str, Any]) -> T:
    plan = _plan(report)
    return report(*[convert(value[name]) if convert else value[name] for name, convert in plan])


def build_all(report: Callable[..., T], values: list[dict[str, Any]]) -> list[T]:
    return [build(report, value) for value in values]


def as_fork(value: dict[str, Any]) -> object:
    """For the parser, so that a large batch is never in memory as dictionaries."""
    return build(Fork, value) if "template" in value else value
