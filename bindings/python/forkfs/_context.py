"""Forks that last for a `with` block."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ._calls import discard_many
from ._engine import logger, run
from ._errors import Error, NotFoundError
from ._options import AnyPath, CommitOptions, ForkedOptions, checked, paths, text
from ._reports import Fork

if TYPE_CHECKING:
    from typing_extensions import Unpack


@contextlib.contextmanager
def forked(base: AnyPath, name: str, **options: Unpack[ForkedOptions]) -> Generator[Path]:
    """Gives the path of a new fork, which is committed at the end or discarded on an exception.

    It takes the options of `fork` and of `commit`. A refused commit raises, and the fork stays.
    """
    with forked_many([base], name, **options) as forks:
        yield forks[0].path


@contextlib.contextmanager
def forked_many(
    bases: Iterable[AnyPath], name: str, **options: Unpack[ForkedOptions]
) -> Generator[list[Fork]]:
    """The same for a batch, which is committed as one transaction."""
    for_fork = checked(options, ForkedOptions)
    for_commit = {key: for_fork.pop(key) for key in for_fork.keys() & CommitOptions.__annotations__}
    forks: list[Fork] = run("fork", paths=paths(bases), name=text(name), **for_fork)["forks"]
    # These are absolute, and the block may change directory.
    found, pid = [fork._base for fork in forks], os.getpid()
    try:
        yield forks
    except BaseException:
        # A child of os.fork() that leaves the block must not end its parent's forks.
        if os.getpid() == pid:
            _abandon(found, name)
        raise
    if os.getpid() == pid:
        run("commit", paths=paths(found), name=name, **for_commit)


def _abandon(bases: list[str], name: str) -> None:
    """Raises no error of its own, which would hide the block's."""
    try:
        # The exception's traceback may keep the block's files open.
        discard_many(bases, name, force=True)
    except NotFoundError:
        # The block has ended some of them itself.
        if len(bases) > 1:
            _abandon(bases[: len(bases) // 2], name)
            _abandon(bases[len(bases) // 2 :], name)
    except Error as error:
        logger.error("the fork %s could not be discarded: %s", name, error)
