"""What the package does, and does not do, to the process around it."""

import contextlib
import fcntl
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import forkfs
from project import FOREVER, Project, python


def open_registries() -> list[str]:
    files = []
    for link in Path("/proc/self/fd").iterdir():
        # The listing's own descriptor is closed by now.
        with contextlib.suppress(FileNotFoundError):
            files.append(os.readlink(link))
    return [file for file in files if "registry.db" in file]


def count_up(base: Path) -> str:
    base.write_text("0")
    for _ in range(5):
        with forkfs.forked(base, "count") as draft:
            draft.write_text(str(int(draft.read_text()) + 1))
    return base.read_text()


class Waiting(Project):
    def setUp(self) -> None:
        super().setUp()
        self.edit(self.a)
        self.held = self.a.open()
        self.addCleanup(self.held.close)

    def test_other_threads_run_and_fork_while_a_commit_waits(self) -> None:
        forkfs.set_commit_mode(forkfs.INTERACTIVE)
        with ThreadPoolExecutor() as threads, self.held:
            commit = self.once_attempted(
                lambda: threads.submit(forkfs.commit, "a", "draft", timeout=FOREVER)
            )
            with multiprocessing.get_context("fork").Pool(1) as child:
                self.assertEqual(child.apply(open_registries), [])
                self.assertEqual(child.apply(count_up, [self.b]), "5")
            self.assertFalse(commit.done())
        self.assertEqual(commit.result().committed, [self.a])

    def test_ctrl_c_ends_the_wait_and_changes_nothing(self) -> None:
        for mode in ["interactive", "force"]:
            code = f"""if True:
                import forkfs, signal
                signal.signal(signal.SIGINT, signal.default_int_handler)
                forkfs.commit('a', 'draft', mode='{mode}', timeout={FOREVER})"""
            with self.start(code) as child:
                child.send_signal(signal.SIGINT)
                self.assertIn(b"KeyboardInterrupt", child.communicate()[1])
            self.assert_texts("old\n")
            self.assert_forks("draft")

    def test_the_timeout_refuses_or_forces(self) -> None:
        with self.assertRaises(forkfs.BusyError):
            forkfs.commit("a", "draft", mode="interactive", timeout=0.01)
        (notice,) = forkfs.commit("a", "draft", mode=forkfs.FORCE, timeout=0).notices
        self.assertEqual((notice.kind, self.held.read()), ("forced", "old\n"))

    def start(self, code: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-c", code]
        return self.once_attempted(lambda: subprocess.Popen(command, stderr=subprocess.PIPE))


class Sharing(Project):
    def test_threads_and_processes_share_a_store(self) -> None:
        bases = [self.root / str(number) for number in range(8)]
        with ThreadPoolExecutor(4) as threads:
            self.assertEqual(list(threads.map(count_up, bases)), ["5"] * 8)
        for method in ["fork", "spawn"]:
            with ProcessPoolExecutor(4, multiprocessing.get_context(method)) as children:
                self.assertEqual(list(children.map(count_up, bases)), ["5"] * 8)
                missing = children.submit(forkfs.commit, self.a, "missing")
                self.assertIsInstance(missing.exception(), forkfs.NotFoundError)
        self.assertEqual(len(forkfs.log()), 3 * 8 * 5)

    def test_no_connection_outlives_a_fork_or_close(self) -> None:
        self.assertNotEqual(open_registries(), [])
        with multiprocessing.get_context("fork").Pool(1) as child:
            self.assertEqual(child.apply(open_registries), [])
        self.assert_forks()
        forkfs.close()
        self.assertEqual(open_registries(), [])

    def test_a_child_that_leaves_a_block_does_not_end_the_fork(self) -> None:
        done = python("""if True:
            import os, sys
            with forkfs.forked('a', 'x') as draft:
                if os.fork() == 0:
                    sys.exit()
                os.wait()
                draft.write_text('new\\n')""")
        self.assertEqual((done.returncode, done.stderr), (0, ""))
        self.assert_texts("new\n")

    def test_the_callers_posix_lock_stays(self) -> None:
        with self.a.open("r+") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            self.edit(self.a)
            forkfs.diff("a", "draft")
            self.assertRaises(forkfs.BusyError, forkfs.commit, "a", "draft")
            rival = python("import fcntl as f; f.lockf(open('a', 'r+'), f.LOCK_EX | f.LOCK_NB)")
            self.assertIn("BlockingIOError", rival.stderr)
