"""set_id.py DIRECTORY...: does the same things to set-id files in each, and prints where they differ."""

import itertools
import mmap
import os
import struct
import sys

USER, GROUP, OTHER = 54321, 777, 54322
# A user, their main group, and their other groups.
CALLERS = {
    "root": (0, 0, []),
    "owner in the group": (USER, GROUP, []),
    "owner with the group": (USER, USER, [GROUP]),
    "owner outside the group": (USER, USER, []),
    "member": (OTHER, OTHER, [GROUP]),
    "stranger": (OTHER, OTHER, []),
}
MODES = [0o6666, 0o6777, 0o2666]
ANYONE = 0xFFFFFFFF
ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHI", tag, 6, 9 if tag == 2 else ANYONE) for tag in (1, 2, 4, 16, 32)
)


def opened(flags, act):
    def run(path):
        file = os.open(path, flags)
        try:
            act(file)
        finally:
            os.close(file)

    return run


def write_mapped(file):
    with mmap.mmap(file, 4096) as pages:
        pages[0] = 1
        pages.flush()


def write_beside_a_reader(path):
    """A small file that is open for reading is cached in the mount, and not passed through."""
    opened(os.O_RDONLY, lambda _: ACTS["write"](path))(path)


def make_in(path):
    os.close(os.open(path + "/file", os.O_CREAT, 0o2775))
    os.mkdir(path + "/dir")
    return [(oct(it.st_mode), it.st_gid) for it in map(os.stat, [path + "/file", path + "/dir"])]


ACTS = {
    "write": opened(os.O_WRONLY, lambda file: os.write(file, b"x")),
    "write cached": write_beside_a_reader,
    "write direct": opened(os.O_WRONLY | os.O_DIRECT, lambda it: os.write(it, mmap.mmap(-1, 4096))),
    "write mapped": opened(os.O_RDWR, write_mapped),
    "open to empty": opened(os.O_WRONLY | os.O_TRUNC, lambda _: None),
    "ftruncate": opened(os.O_WRONLY, lambda file: os.ftruncate(file, 1)),
    "truncate": lambda path: os.truncate(path, 1),
    "fallocate": opened(os.O_WRONLY, lambda file: os.posix_fallocate(file, 0, 9000)),
    "copy range": opened(os.O_RDWR, lambda file: os.copy_file_range(file, file, 9, 0, 99)),
    "chown": lambda path: os.chown(path, USER, -1),
    "chgrp": lambda path: os.chown(path, -1, os.getgid()),
    "chown nothing": lambda path: os.chown(path, -1, -1),
    "chmod": lambda path: os.chmod(path, 0o6775),
    "acl": lambda path: os.setxattr(path, "system.posix_acl_access", ACL),
    "touch": os.utime,
}
OF_DIRECTORIES = {"make in": make_in} | {name: ACTS[name] for name in ["chgrp", "chmod", "acl"]}
CASES = list(itertools.product(["file"], ACTS, MODES))
CASES += itertools.product(["directory"], OF_DIRECTORIES, [0o2777])


def prepare(path, kind, mode):
    if kind == "file":
        opened(os.O_WRONLY | os.O_CREAT, lambda file: os.write(file, bytes(4096)))(path)
    else:
        os.mkdir(path)
    os.chown(path, USER, GROUP)
    os.chmod(path, mode)


def outcome(path, kind, act):
    os.stat(path)
    try:
        result = (ACTS if kind == "file" else OF_DIRECTORIES)[act](path)
    except OSError as error:
        result = error.strerror
    return result, oct(os.stat(path).st_mode)


def compare(caller, tops):
    paths = {case: [f"{top}/{caller} {case}" for top in tops] for case in CASES}
    for (kind, _, mode), copies in paths.items():
        for path in copies:
            prepare(path, kind, mode)
    user, group, others = CALLERS[caller]
    os.setgroups(others)
    os.setgid(group)
    os.setuid(user)
    for (kind, act, mode), copies in paths.items():
        outcomes = [outcome(path, kind, act) for path in copies]
        if outcomes.count(outcomes[0]) != len(outcomes):
            print(f"{caller}: {act}, {kind} {mode:o}: {outcomes}")


os.umask(0o022)
for name in CALLERS:
    if os.fork() == 0:
        compare(name, sys.argv[1:])
        sys.exit()
    assert os.wait()[1] == 0
print("compared")
