"""The exceptions: one for each kind of error that the engine has."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ._reports import Conflict, build_all, to_paths


class Error(OSError):
    """A failure or a refusal. Bases and forks are as they were, unless it says otherwise."""

    kind: str = "error"
    """As in `forkfs --json`."""
    hint: str | None = None
    """The way out."""
    paths: Sequence[Path] = ()
    """What it is about."""

    def __str__(self) -> str:
        message = self.strerror or super().__str__()
        return f"{message}; {self.hint}" if self.hint else message


class BusyError(Error):
    """A file is in use. `forkfs.holders(error.paths)` says by whom."""

    kind = "busy"


class ConflictError(Error):
    """Bases changed in ways that the commit would have overridden."""

    kind = "conflict"
    conflicts: Sequence[Conflict] = ()


class NotFoundError(Error, FileNotFoundError):
    """There is no such fork, version, commit or path."""

    kind = "not_found"


class ExistsError(Error, FileExistsError):
    """The fork already exists."""

    kind = "exists"


class UsageError(Error, ValueError):
    """An argument is wrong: a bad name, say."""

    kind = "usage"


class UnsupportedError(Error):
    """The file or its filesystem can't be worked on in this way."""

    kind = "unsupported"


class StoreError(Error):
    """The store is damaged, newer than this package, or someone else's."""

    kind = "store"


class ConfigError(Error):
    """A config file is wrong."""

    kind = "config"


_BY_KIND = {error.kind: error for error in Error.__subclasses__()}


def from_reply(fields: dict[str, Any]) -> Error:
    # Only OSError's own arguments go to the constructor, which pickle calls again.
    error = _BY_KIND.get(fields["kind"], Error)(fields["errno"], fields["message"])
    error.hint, error.paths = fields["hint"], to_paths(fields["paths"])
    if isinstance(error, ConflictError):
        error.conflicts = build_all(Conflict, fields["conflicts"])
    return error
