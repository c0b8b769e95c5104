"""job.py batch|plain COUNT ROUND: forks, edits and commits files in one of two ways.

It prints the seconds that took, and the megabytes that it added to the interpreter's peak.
"""

import ctypes
import fcntl
import os
import re
import shutil
import sqlite3
import sys
from pathlib import Path
from time import perf_counter

AT_FDCWD, RENAME_EXCHANGE = -100, 2
libc = ctypes.CDLL(None, use_errno=True)


def batch(files: list[str], text: bytes) -> None:
    # Here, so that loading the package counts too.
    import forkfs

    with forkfs.forked_many(files, "bench") as forks:
        for fork in forks:
            fork.path.write_bytes(text)


def plain(files: list[str], text: bytes) -> None:
    """The plain protocol of docs/internals/performance.md."""
    journal = sqlite3.connect("journal.db", isolation_level=None)
    journal.executescript("""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
        CREATE TABLE IF NOT EXISTS forks (id INTEGER PRIMARY KEY, base TEXT, state TEXT)""")

    def record(row: int | None, state: str) -> None:
        journal.execute("UPDATE forks SET state = ? WHERE id = ?", (state, row))
        journal.execute("PRAGMA wal_checkpoint(FULL)").fetchall()

    for base in files:
        fork = shutil.copy(base, f"{base}.fork")
        row = journal.execute("INSERT INTO forks VALUES (NULL, ?, 'forked')", (base,)).lastrowid
        Path(fork).write_bytes(text)
        record(row, "committing")
        with open(base) as claim:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.fcntl(claim, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            if libc.renameat2(AT_FDCWD, fork.encode(), AT_FDCWD, base.encode(), RENAME_EXCHANGE):
                raise OSError(ctypes.get_errno(), "cannot exchange", base)
        record(row, "committed")
        os.unlink(fork)


def peak() -> float:
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6


if __name__ == "__main__":
    way, count, number = sys.argv[1:]
    files = [str(index) for index in range(int(count))]
    before, start = peak(), perf_counter()
    {"batch": batch, "plain": plain}[way](files, b"%4096d" % int(number))
    print(perf_counter() - start, peak() - before)
