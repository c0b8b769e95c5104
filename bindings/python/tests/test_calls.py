import errno
import os
import pickle
import shutil
from datetime import datetime, timezone
from pathlib import Path

import forkfs
from project import Project, python


class Files(Project):
    def test_a_fork_is_private_until_it_is_committed(self) -> None:
        draft = forkfs.fork("a", "draft")
        draft.write_text("new\n")
        self.assertEqual(forkfs.resolve(self.a, "draft"), draft)
        self.assert_texts("old\n")
        self.assertEqual(forkfs.commit("a", "draft").committed, [self.a])
        self.assert_texts("new\n")
        self.assert_forks()

    def test_init_is_optional_and_nothing_is_printed(self) -> None:
        shutil.rmtree(".forkfs")
        os.link("a", "link")
        done = python("forkfs.fork('a', 'x').write_text('new\\n'); forkfs.commit('a', 'x')")
        self.assertEqual((done.returncode, done.stdout, done.stderr), (0, "", ""))
        self.assert_texts("new\n")

    def test_a_store_that_was_deleted_is_made_again(self) -> None:
        self.edit(self.a)
        shutil.rmtree(".forkfs")
        self.assertEqual((forkfs.list_forks(), forkfs.log()), ([], []))
        self.assertTrue(forkfs.versions("a")[0].live)
        self.assertRaises(forkfs.NotFoundError, forkfs.commit, "a", "draft")
        self.edit(self.a)
        forkfs.commit("a", "draft")
        self.assert_texts("new\n")

    def test_init_names_the_store_for_later_calls(self) -> None:
        self.assertEqual(forkfs.init(store="kept", sync=False), self.root / "kept")
        os.chdir("/")
        self.assertIn(self.root / "kept", forkfs.fork(self.a, "draft").parents)
        self.assert_forks("draft")

    def test_missing_directory_does_not_stand_for_the_one_above(self) -> None:
        self.assertIn("path=PosixPath(", repr(forkfs.fork_many([self.b], "other")[0]))
        self.edit(self.a)
        forkfs.commit("a", "draft")
        self.assertRaises(forkfs.NotFoundError, forkfs.init, "typo")
        self.assertRaises(forkfs.NotFoundError, forkfs.undo, directory="typo")
        self.assertEqual(self.a.read_text(), "new\n")

    def test_names_that_are_not_utf8_round_trip(self) -> None:
        base = self.root / os.fsdecode(b"caf\xe9")
        base.write_bytes(b"\xff\n")
        forkfs.fork(b"caf\xe9", "x").write_bytes(b"\xfe\n")
        self.assertIn(b"+\xfe\n", forkfs.diff(base, "x")[0].patch)
        self.assertEqual(forkfs.commit(str(base), "x").committed, [base])

    def test_notices_are_logged_and_reported(self) -> None:
        os.link("a", "link")
        self.edit(self.a)
        with self.assertLogs("forkfs") as logged:
            (notice,) = forkfs.commit("a", "draft").notices
        self.assertEqual((notice.kind, notice.path), ("hard_link", self.a))
        self.assertIn(notice.message, logged.output[0])

    def test_history(self) -> None:
        self.edit(self.a)
        commit = forkfs.commit("a", "draft").id
        assert commit is not None
        (entry,) = forkfs.log()
        self.assertEqual((entry.id, entry.name, entry.paths), (commit, "draft", [self.a]))
        self.assertLessEqual(entry.time, datetime.now(timezone.utc))
        self.assertEqual([it.path.read_text() for it in forkfs.versions("a")], ["old\n", "new\n"])
        forkfs.undo(commit, dry_run=True)
        self.assertRaises(TypeError, forkfs.undo, forkfs.commit_many([], "draft").id)
        self.assert_texts("new\n")
        forkfs.undo()
        self.assert_texts("old\n")
        forkfs.restore("a", 1)
        self.assert_texts("new\n")
        self.assertEqual([it.kind for it in forkfs.log(2)], ["restore", "undo"])

    def test_recovery_ends_a_killed_commit(self) -> None:
        self.edit(self.a, self.b)
        killed = python("forkfs.commit_many(None, 'draft')", FORKFS_FAULT="commit.exchange:2=kill")
        self.assertEqual(killed.returncode, -9)
        self.assertEqual(forkfs.recover().rolled_back, 1)
        self.assert_texts("old\n")


class Batches(Project):
    def test_one_busy_file_refuses_all_or_is_skipped(self) -> None:
        self.edit(self.a, self.b)
        with self.b.open():
            self.assertRaises(forkfs.BusyError, forkfs.commit_many, ["a", "b"], "draft")
            self.assert_texts("old\n")
            self.assertEqual(forkfs.commit_many(None, "draft", skip_busy=True).skipped, [self.b])
        self.assertEqual(forkfs.discard_many(None, "draft"), [self.b])
        self.assert_texts("new\n")

    def test_an_empty_batch_is_not_every_fork(self) -> None:
        self.edit(self.a)
        self.assertEqual(forkfs.fork_many([], "draft"), [])
        self.assertIsNone(forkfs.commit_many([], "draft").id)
        self.assertEqual(forkfs.discard_many(iter([]), "draft"), [])
        self.assert_forks("draft")

    def test_a_tree(self) -> None:
        tree = forkfs.fork(".", "x", exclude=["b"], method="copy")
        self.assertFalse((tree / "b").exists())
        (tree / "a").write_text("new\n")
        (tree / "c").write_text("c\n")
        (status,) = forkfs.list_forks()
        self.assertEqual((status.tree, status.changes), (True, forkfs.Changes(1, 1, 0)))
        self.assertEqual([it.status for it in forkfs.diff(".", "x")], ["modified", "added"])
        self.assertRaises(forkfs.UsageError, forkfs.commit, ".", "x", only=[])
        self.assertEqual(forkfs.commit(".", "x", only=["c"]).committed, [self.root / "c"])
        self.assertEqual((forkfs.fork(".", "y", parent="x") / "a").read_text(), "new\n")
        forkfs.discard(".", "y")
        forkfs.commit(".", "x")
        self.assert_texts("new\n")
        self.assertEqual(forkfs.gc().forks, 0)
        self.assertEqual(forkfs.holders("."), [])


class Blocks(Project):
    def test_success_commits_wherever_the_block_went(self) -> None:
        with forkfs.forked("a", "draft", method="copy", mode=forkfs.INTERACTIVE) as draft:
            draft.write_text("new\n")
            os.chdir("/")
        self.assert_texts("new\n")

    def test_an_exception_discards(self) -> None:
        with self.assertRaises(KeyboardInterrupt), forkfs.forked_many(["a", "b"], "x") as forks:
            forkfs.discard("a", "x")
            left_open = forks[1].path.open("w")
            self.addCleanup(left_open.close)
            raise KeyboardInterrupt
        self.assert_texts("old\n")
        self.assert_forks()

    def test_a_refused_commit_keeps_the_work(self) -> None:
        with self.assertRaises(forkfs.ConflictError), forkfs.forked("a", "draft") as draft:
            draft.write_text("mine\n")
            self.a.write_text("theirs\n")
        self.assertEqual(draft.read_text(), "mine\n")


class Errors(Project):
    def test_busy_names_its_paths_and_pickles(self) -> None:
        self.edit(self.a)
        with self.a.open(), self.assertRaises(forkfs.BusyError) as caught:
            self.assertEqual([it.pid for it in forkfs.holders([self.a])], [os.getpid()])
            forkfs.commit("a", "draft")
        error = pickle.loads(pickle.dumps(caught.exception))
        self.assertIs(type(error), forkfs.BusyError)
        self.assertEqual((error.errno, error.paths), (errno.EBUSY, [self.a]))
        self.assertEqual(str(error), f"{self.a} is in use; {caught.exception.hint}")

    def test_conflict_lists_its_reasons_and_pickles(self) -> None:
        self.edit(self.a)
        self.a.write_text("theirs\n")
        with self.assertRaises(forkfs.ConflictError) as caught:
            forkfs.commit("a", "draft")
        error = pickle.loads(pickle.dumps(caught.exception))
        self.assertEqual(error.errno, errno.ESTALE)
        self.assertEqual(error.conflicts, [forkfs.Conflict(self.a, "changed")])
        forkfs.commit("a", "draft", overwrite=True)
        self.assert_texts("new\n")

    def test_kinds_are_also_the_usual_exceptions(self) -> None:
        self.edit(self.a)
        os.mkfifo("fifo")
        self.assertRaises(FileExistsError, forkfs.fork, "a", "draft")
        self.assertRaises(FileNotFoundError, forkfs.fork, "missing", "draft")
        self.assertRaises(FileNotFoundError, forkfs.discard, "a", "other")
        self.assertRaises(forkfs.UnsupportedError, forkfs.fork, "fifo", "draft")
        self.assertRaises(ValueError, forkfs.fork, "a", "../up")

    def test_bad_input_changes_nothing(self) -> None:
        self.edit(self.a)
        wrong = {
            TypeError: """fork(1, 'x'); fork(None, 'x'); fork('a', b'x'); fork_many('ab', 'x');
                fork_many(None, 'x'); commit(None, 'draft'); commit('a', 'draft', dryrun=True);
                commit('a', 'draft', keep='no'); commit('a', 'draft', only='a'); undo('1');
                commit('a', 'draft', timeout='1'); set_commit_mode(1); restore('a', None)""",
            ValueError: r"""fork('a\0', 'x'); fork('', 'x'); fork('a', 'x\0'); fork('a', '\ud800');
                fork('\ud800', 'x'); fork('a', 'x', method='best'); set_commit_mode('rude');
                commit('a', 'draft', timeout=float('nan')); commit('a', 'draft', timeout=1e300);
                undo(-1); log(2**70); holders('a\0')""",
        }
        for error, calls in wrong.items():
            for call in calls.split(";"):
                with self.subTest(call), self.assertRaises(error):
                    eval(f"forkfs.{call.strip()}")
        self.assert_forks("draft")

    def test_failed_calls_and_panics_are_errors(self) -> None:
        code = "try: forkfs.fork('a', 'x')\nexcept forkfs.Error as e: print(e.errno)\n"
        for effect, number in [("ENOSPC", errno.ENOSPC), ("panic", errno.ENOTRECOVERABLE)]:
            done = python(code * 2 + "forkfs.discard('a', 'x')", FORKFS_FAULT=f"fork.copy={effect}")
            self.assertEqual((done.returncode, done.stdout, done.stderr), (0, f"{number}\n", ""))

    def test_a_damaged_registry_is_rebuilt(self) -> None:
        self.edit(self.a)
        for file in Path(".forkfs").glob("registry.db*"):
            file.unlink()
        self.assertRaises(forkfs.StoreError, forkfs.list_forks)
        self.assertTrue(forkfs.recover().rebuilt)
        self.assert_forks("draft")
