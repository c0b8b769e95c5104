"""Fork files or whole projects, work on the forks, and commit them all or nothing.

    with forkfs.forked("nginx.conf", "draft") as draft:
        draft.write_text("workers 4;\\n")

Every call releases the GIL, and may be made from any thread or child process. Notices go to the
logger `forkfs`.
"""

from ._calls import (
    close,
    commit,
    commit_many,
    diff,
    discard,
    discard_many,
    fork,
    fork_many,
    gc,
    holders,
    init,
    list_forks,
    log,
    recover,
    resolve,
    restore,
    set_commit_mode,
    undo,
    versions,
)
from ._context import forked, forked_many
from ._errors import (
    BusyError,
    ConfigError,
    ConflictError,
    Error,
    ExistsError,
    NotFoundError,
    StoreError,
    UnsupportedError,
    UsageError,
)
from ._native import VERSION as _VERSION
from ._options import CommitMode
from ._reports import (
    Changes,
    Collected,
    Commit,
    CommitReport,
    Conflict,
    FileDiff,
    Fork,
    ForkStatus,
    Holder,
    Notice,
    Recovery,
    Version,
)

__version__ = _VERSION

AGENT = CommitMode.AGENT
INTERACTIVE = CommitMode.INTERACTIVE
FORCE = CommitMode.FORCE

__all__ = [
    "AGENT",
    "FORCE",
    "INTERACTIVE",
    "BusyError",
    "Changes",
    "Collected",
    "Commit",
    "CommitMode",
    "CommitReport",
    "ConfigError",
    "Conflict",
    "ConflictError",
    "Error",
    "ExistsError",
    "FileDiff",
    "Fork",
    "ForkStatus",
    "Holder",
    "NotFoundError",
    "Notice",
    "Recovery",
    "StoreError",
    "UnsupportedError",
    "UsageError",
    "Version",
    "close",
    "commit",
    "commit_many",
    "diff",
    "discard",
    "discard_many",
    "fork",
    "fork_many",
    "forked",
    "forked_many",
    "gc",
    "holders",
    "init",
    "list_forks",
    "log",
    "recover",
    "resolve",
    "restore",
    "set_commit_mode",
    "undo",
    "versions",
]
