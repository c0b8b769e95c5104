#!/usr/bin/env python3
"""Renames an identifier in many files as one transaction, and leaves out those that are in use.

examples/python/rename.py OLD NEW FILE...

It exits with 3 if it left any; run it again when they are free.
"""

import os
import re
import sys

import forkfs


def rename(old: str, new: str, files: list[str]) -> int:
    word, name = re.compile(rb"\b%s\b" % re.escape(old.encode())), f"rename-{os.getpid()}"
    forks = forkfs.fork_many(files, name)
    try:
        for fork in forks:
            text, count = word.subn(lambda _: new.encode(), fork.path.read_bytes())
            if count:
                fork.path.write_bytes(text)
        report = forkfs.commit_many(files, name, skip_busy=True)
    except BaseException:
        forkfs.discard_many(files, name)
        raise

    print(f"renamed {old} in {len(report.committed)} of {len(forks)} files")
    for holder in forkfs.holders(report.skipped):
        print(f"skipped {holder.path}: {holder.command} (pid {holder.pid}) has it open")
    # The forks of skipped files stay, and could be committed later instead.
    forkfs.discard_many(report.skipped, name)
    return 3 if report.skipped else 0


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    try:
        sys.exit(rename(sys.argv[1], sys.argv[2], sys.argv[3:]))
    except forkfs.Error as error:
        sys.exit(f"error: {error}")
