"""The calls. Each finds the store from its paths."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING

from . import _engine, _options
from ._engine import run
from ._options import (
    AnyMode,
    AnyPath,
    CommitOptions,
    ForkOptions,
    TransactionOptions,
    checked,
    flag,
    path,
    text,
)
from ._reports import (
    Collected,
    Commit,
    CommitReport,
    FileDiff,
    Fork,
    ForkStatus,
    Holder,
    Recovery,
    Version,
    build,
    build_all,
    to_path,
    to_paths,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _absolute(value: AnyPath) -> object:
    raw = os.fsencode(value)
    return path(raw if os.path.isabs(raw) else os.path.join(os.getcwdb(), raw))


def _selection(bases: Iterable[AnyPath] | None) -> list[object] | None:
    return None if bases is None else _options.paths(bases)


def _where(directory: AnyPath | None) -> dict[str, object]:
    return {} if directory is None else {"directory": path(directory)}


def init(directory: AnyPath = ".", *, store: AnyPath | None = None, sync: bool = True) -> Path:
    """Opens or makes the store of `directory`, and returns its path. It is optional.

    Calls without paths then use that store rather than the current directory's. With `store`,
    every call uses that one. With `sync=False` nothing is flushed: safe against a killed process,
    not against a power cut.
    """
    place = {
        "directory": _absolute(directory),
        "store": None if store is None else _absolute(store),
        "no_sync": not flag(sync),
    }
    opened = to_path(run("init", **place)["store"])
    _engine.place = place
    return opened


def set_commit_mode(mode: AnyMode) -> None:
    """Sets what the process's commits, undos and restores do about files in use."""
    _engine.mode = _options.mode(mode)


def close() -> None:
    """Closes the stores that are kept open between calls, as before an unmount."""
    run("close")


def fork(base: AnyPath, name: str, **options: Unpack[ForkOptions]) -> Path:
    """Forks a file or a directory, and returns the path to work at."""
    return fork_many([base], name, **options)[0].path


def fork_many(bases: Iterable[AnyPath], name: str, **options: Unpack[ForkOptions]) -> list[Fork]:
    """Forks files, or directories, all or none. Returns one fork for each distinct file."""
    fields = checked(options, ForkOptions)
    forks: list[Fork] = run("fork", paths=_options.paths(bases), name=text(name), **fields)["forks"]
    return forks


def resolve(base: AnyPath, name: str) -> Path:
    """The path of a fork that exists."""
    return to_path(run("path", paths=[path(base)], name=text(name))["forks"][0]["path"])


def commit(base: AnyPath, name: str, **options: Unpack[CommitOptions]) -> CommitReport:
    """Moves a fork's changes into its base. The fork is gone afterwards."""
    return commit_many([base], name, **options)


def commit_many(
    bases: Iterable[AnyPath] | None,
    name: str,
    *,
    directory: AnyPath | None = None,
    **options: Unpack[CommitOptions],
) -> CommitReport:
    """Commits forks as one transaction; with None for `bases`, every fork of the name."""
    fields = checked(options, CommitOptions) | _where(directory)
    return build(CommitReport, run("commit", paths=_selection(bases), name=text(name), **fields))


def discard(base: AnyPath, name: str, *, force: bool = False) -> None:
    """Drops a fork; with `force`, even one that is in use or has forks."""
    run("discard", paths=[path(base)], name=text(name), force=flag(force))


def discard_many(
    bases: Iterable[AnyPath] | None,
    name: str,
    *,
    force: bool = False,
    directory: AnyPath | None = None,
) -> list[Path]:
    """Drops forks, all or none; with None, every fork of the name. Returns their bases."""
    fields = {"force": flag(force), **_where(directory)}
    return to_paths(run("discard", paths=_selection(bases), name=text(name), **fields)["discarded"])


def diff(
    bases: AnyPath | Iterable[AnyPath] | None, name: str, *, directory: AnyPath | None = None
) -> list[FileDiff]:
    """What was changed in the forks of one base, of several, or with None, of all."""
    selection = _selection([bases] if isinstance(bases, (str, bytes, os.PathLike)) else bases)
    reply = run("diff", paths=selection, name=text(name), **_where(directory))
    return build_all(FileDiff, reply["files"])


def list_forks(*, directory: AnyPath | None = None) -> list[ForkStatus]:
    """Every fork in the store."""
    return build_all(ForkStatus, run("list", **_where(directory))["forks"])


def log(most: int | None = None, *, directory: AnyPath | None = None) -> list[Commit]:
    """The commits within the undo window, newest first."""
    number = None if most is None else _options.number(most)
    return build_all(Commit, run("log", number=number, **_where(directory))["commits"])


def undo(
    id: int | EllipsisType = ...,
    *,
    directory: AnyPath | None = None,
    **options: Unpack[TransactionOptions],
) -> CommitReport:
    """Reverses a commit: by default the newest that is neither undone nor an undo.

    None, the id of a commit that changed nothing, is refused.
    """
    fields = checked(options, TransactionOptions) | _where(directory)
    number = None if id is ... else _options.number(id)
    return build(CommitReport, run("undo", number=number, **fields))


def versions(file: AnyPath) -> list[Version]:
    """A file's versions, oldest first, ending with the file itself if it exists."""
    return build_all(Version, run("versions", paths=[path(file)])["versions"])


def restore(file: AnyPath, number: int, **options: Unpack[TransactionOptions]) -> CommitReport:
    """Makes a copy of a version the live file, by a commit that can be undone."""
    fields = checked(options, TransactionOptions)
    reply = run("restore", paths=[path(file)], number=_options.number(number), **fields)
    return build(CommitReport, reply)


def holders(paths: AnyPath | Iterable[AnyPath]) -> list[Holder]:
    """The processes that hold files, or files under directories."""
    selection = _options.paths([paths] if isinstance(paths, (str, bytes, os.PathLike)) else paths)
    return build_all(Holder, run("holders", paths=selection)["holders"])


def recover(*, directory: AnyPath | None = None) -> Recovery:
    """Finishes interrupted work, as every call does, and rebuilds a damaged registry."""
    return build(Recovery, run("recover", **_where(directory)))


def gc(*, directory: AnyPath | None = None) -> Collected:
    """Frees all the space that may be freed."""
    return build(Collected, run("gc", **_where(directory)))
