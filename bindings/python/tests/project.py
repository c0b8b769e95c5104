"""A scratch project for each test."""

import os
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import forkfs

T = TypeVar("T")

FOREVER = 3600


class Project(unittest.TestCase):
    """The current directory has `a` and `b`, which both say "old"."""

    def setUp(self) -> None:
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.addCleanup(forkfs.set_commit_mode, forkfs.AGENT)
        self.addCleanup(os.chdir, "/")
        os.chdir(scratch.name)
        self.root = Path.cwd()
        self.a, self.b = self.root / "a", self.root / "b"
        self.a.write_text("old\n")
        self.b.write_text("old\n")
        forkfs.init()

    def edit(self, *bases: Path, name: str = "draft", text: str = "new\n") -> None:
        for fork in forkfs.fork_many(bases, name):
            fork.path.write_text(text)

    def assert_texts(self, a: str, b: str = "old\n") -> None:
        self.assertEqual((self.a.read_text(), self.b.read_text()), (a, b))

    def assert_forks(self, *names: str) -> None:
        self.assertEqual([fork.name for fork in forkfs.list_forks()], list(names))

    def once_attempted(self, start: Callable[[], T]) -> T:
        """Calls `start`, and returns when a commit has begun: each marks the store's `locks`."""
        locks = self.root / ".forkfs/locks"
        before = locks.read_bytes()
        started = start()
        while locks.read_bytes() == before:
            time.sleep(0.002)
        return started


def python(code: str, **environment: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-c", f"import forkfs\n{code}"]
    environment = {**os.environ, **environment}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
