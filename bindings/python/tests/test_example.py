import os
import subprocess
import sys
from pathlib import Path

from project import Project

RENAME = Path(__file__).resolve().parents[3] / "examples/python/rename.py"


class Rename(Project):
    def test_it_skips_the_busy_file_and_leaves_no_fork(self) -> None:
        Path("c").write_text("older\n")
        command = [sys.executable, str(RENAME), "old", "new", "a", "b", "c"]
        with self.b.open():
            done = subprocess.run(command, capture_output=True, text=True, check=False)
        self.assertEqual((done.returncode, done.stderr), (3, ""))
        self.assertRegex(done.stdout, rf"in 1 of 3 files\nskipped {self.b}: .*pid {os.getpid()}\)")
        self.assert_texts("new\n")
        self.assert_forks()
        subprocess.run(command, capture_output=True, check=True)
        self.assert_texts("new\n", "new\n")
