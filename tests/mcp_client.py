"""`forkfs mcp` as the official client sees it. `tests/mcp` runs this."""

import asyncio
import base64
import contextlib
import json
import logging
import os
import signal
import subprocess
import tempfile
import unittest
from pathlib import Path

import jsonschema
from mcp import Client, MCPError, StdioServerParameters

FORKFS = os.environ["FORKFS_BIN"]


class Session:
    """Checks each result, failures too, against its tool's output schema."""

    def __init__(self, client, tools):
        self.client = client
        self.tools = {tool.name: tool for tool in tools}

    async def call(self, tool, **arguments):
        result = await self.client.call_tool(tool, arguments)
        document = result.structured_content
        jsonschema.validate(document, self.tools[tool].output_schema)
        assert json.loads(result.content[0].text) == document
        assert result.is_error == ("error" in document), document
        return document

    async def ok(self, tool, **arguments):
        jsonschema.validate(arguments, self.tools[tool].input_schema)
        document = await self.call(tool, **arguments)
        assert "error" not in document, document
        return document

    async def fails(self, kind, tool, **arguments):
        document = await self.call(tool, **arguments)
        assert document.get("error", {}).get("kind") == kind, (arguments, document)
        return document["error"]

    async def fork(self, name, **arguments):
        return Path((await self.ok("fork", name=name, **arguments))["forks"][0]["path"])


class Tools(unittest.IsolatedAsyncioTestCase):
    def setUp(self):
        self.top = Path(self.enterContext(tempfile.TemporaryDirectory())).resolve()
        self.addCleanup(unmount_under, self.top)
        self.root = self.top / "project"
        self.root.mkdir()
        (self.root / "a").write_text("one\ntwo\nthree\nfour\nfive\n")
        (self.top / "outside").write_text("theirs\n")
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.top),
            "FORKFS_SOCKET": "/nonexistent",
            "FORKFS_UPKEEP": "inline",
        }

    @contextlib.asynccontextmanager
    async def session(self, mode="auto", directory=None):
        arguments = ["mcp", "--no-sync", str(directory or self.root)]
        server = StdioServerParameters(command=FORKFS, args=arguments, env=self.environment)
        async with Client(server, mode=mode) as client:
            yield Session(client, (await client.list_tools()).tools)

    def forkfs(self, *arguments):
        command = [FORKFS, "--json", "--no-sync", *arguments]
        return json.loads(subprocess.check_output(command, cwd=self.top, env=self.environment))

    def edit_by_hand(self, name, *paths):
        for fork in self.forkfs("fork", *paths, name)["forks"]:
            Path(fork["path"]).write_text(name)

    @contextlib.asynccontextmanager
    async def until_waiting_command_ends(self, session):
        """Gives the pid of the command that has a timeout of 600 s, and then waits for its end."""
        while not (pids := commands_with(b"--timeout=600", self.root)):
            await session.ok("list")
        process = os.pidfd_open(pids[0])
        self.addCleanup(os.close, process)
        ended = asyncio.Event()
        asyncio.get_running_loop().add_reader(process, ended.set)
        yield pids[0]
        await asyncio.wait_for(ended.wait(), 30)
        asyncio.get_running_loop().remove_reader(process)

    async def test_seven_tools_have_schemas_in_either_handshake(self):
        for mode in ["auto", "legacy"]:
            async with self.session(mode) as s:
                names = {"fork", "list", "diff", "commit", "discard", "undo", "holders"}
                self.assertEqual(set(s.tools), names)
                for tool in s.tools.values():
                    jsonschema.Draft202012Validator.check_schema(tool.input_schema)
                    jsonschema.Draft202012Validator.check_schema(tool.output_schema)
                self.assertEqual((await s.ok("list"))["forks"], [])
                with self.assertRaises(MCPError):
                    await s.client.call_tool("run", {})
        self.assertFalse((self.root / ".forkfs").exists())

    async def test_project_is_forked_reviewed_committed_and_put_back(self):
        async with self.session() as s:
            fork = await s.fork("try")
            (fork / "new").write_text("fresh\n")
            [listed] = (await s.ok("list"))["forks"]
            self.assertEqual((listed["name"], listed["changes"]["added"]), ("try", 1))
            [file] = (await s.ok("diff", name="try"))["files"]
            self.assertIn("+fresh\n", file["patch"])
            dry = await s.ok("commit", name="try", dry_run=True)
            self.assertFalse((self.root / "new").exists())
            commit = await s.ok("commit", name="try")
            self.assertEqual((self.root / "new").read_text(), "fresh\n")
            await s.fails("usage", "undo", id=dry["id"])
            await s.ok("undo", id=commit["id"])
            self.assertFalse((self.root / "new").exists())
            await s.fails("not_found", "undo")

    async def test_fork_of_a_fork_commits_into_it_and_is_discarded_with_it(self):
        async with self.session() as s:
            parent = await s.fork("parent", paths=["a"])
            child = await s.fork("child", **{"paths": ["a"], "from": "parent"})
            child.write_text("child\n")
            await s.fails("busy", "discard", name="parent")
            await s.ok("commit", name="child", paths=[str(child)])
            self.assertEqual(parent.read_text(), "child\n")
            await s.ok("discard", name="parent")
            self.assertEqual((await s.ok("list"))["forks"], [])

    async def test_conflict_and_busy_are_structured_and_change_nothing(self):
        base = self.root / "a"
        async with self.session() as s:
            (await s.fork("draft", paths=["a"])).write_text("ONE\ntwo\nthree\nfour\nfive\n")
            await s.fails("exists", "fork", name="draft", paths=["a"])
            base.write_text("one\ntwo\nthree\nfour\nFIVE\n")
            error = await s.fails("conflict", "commit", name="draft")
            self.assertEqual(error["conflicts"], [{"path": str(base), "reason": "changed"}])
            with base.open():
                error = await s.fails("busy", "commit", name="draft", merge=True)
                self.assertEqual(error["paths"], [str(base)])
                holders = (await s.ok("holders", path="a"))["holders"]
                self.assertEqual([holder["pid"] for holder in holders], [os.getpid()])
            await s.ok("commit", name="draft", merge=True)
            self.assertEqual(base.read_text(), "ONE\ntwo\nthree\nfour\nFIVE\n")

    async def test_waiting_commit_blocks_no_other_call_and_can_be_cancelled(self):
        async with self.session() as s:
            (await s.fork("draft", paths=["a"])).write_text("new\n")
            with (self.root / "a").open():
                commit = s.call("commit", name="draft", mode="interactive", timeout=600)
                waiting = asyncio.create_task(commit)
                async with self.until_waiting_command_ends(s):
                    waiting.cancel()
            self.assertEqual((await s.ok("commit", name="draft"))["unchanged"], [])

    async def test_waiting_commit_ends_with_its_server(self):
        async with self.session() as s:
            (await s.fork("draft", paths=["a"])).write_text("new\n")
            with (self.root / "a").open():
                commit = s.call("commit", name="draft", mode="interactive", timeout=600)
                waiting = asyncio.create_task(commit)
                async with self.until_waiting_command_ends(s) as pid:
                    server = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1]
                    os.kill(int(server), signal.SIGKILL)
            with self.assertRaises(MCPError):
                await waiting
        self.assertEqual(len(self.forkfs("diff", "project/a", "draft")["files"]), 1)

    async def test_killed_command_is_an_error_and_the_next_call_recovers(self):
        self.environment["FORKFS_FAULT"] = "commit.exchanged=kill"
        (self.root / "b").write_text("old\n")
        async with self.session() as s:
            for fork in (await s.ok("fork", name="both", paths=["a", "b"]))["forks"]:
                Path(fork["path"]).write_text("new\n")
            error = await s.fails("error", "commit", name="both")
            self.assertIn(signal.SIGKILL.name, error["message"])
            await s.ok("list")
        self.assertEqual(len({(self.root / name).read_text() == "new\n" for name in "ab"}), 1)

    async def test_wrong_arguments_are_usage_errors(self):
        wrong = [{}, {"name": 1}, {"name": "x", "at": "/tmp"}, {"name": "x", "paths": "a"}]
        wrong += [{"name": name} for name in ["", "--force", "a/b", "a\0", "x" * 200]]
        wrong += [{"name": "x", "paths": [path]} for path in ["", "a\0", 1, {"base64": "!"}]]
        wrong += [{"name": "x", "exclude": [glob]} for glob in ["[", "\0"]]
        async with self.session() as s:
            for arguments in wrong:
                await s.fails("usage", "fork", **arguments)
            await s.fails("not_found", "fork", name="x", paths=["missing"])
            await s.fails("not_found", "commit", name="x")
            await s.fork("x", paths=["a"])
            await s.fails("usage", "commit", name="x", timeout=-1)
            await s.fails("not_found", "undo", id=2**64 - 1)

    async def test_any_file_name_round_trips(self):
        async with self.session() as s:
            for name in [b"--force", b"new\nline", b"caf\xe9"]:
                (self.root / os.fsdecode(name)).write_text("old\n")
                path = {"base64": base64.b64encode(name).decode()}
                [fork] = (await s.ok("fork", name="x", paths=[path]))["forks"]
                discarded = await s.ok("discard", name="x", paths=[fork["path"]])
                self.assertEqual(discarded["discarded"], [fork["base"]])

    async def test_no_path_leads_outside(self):
        (self.root / "link").symlink_to("../outside")
        (self.root / "up").symlink_to("..")
        (self.top / ".git").mkdir()
        ways = [str(self.top / "outside"), "../outside", "link", "up/outside", "..", "../missing"]
        ways += ["missing/../link", ".forkfs/registry.db", "/"]
        async with self.session() as s:
            await s.fork("inside", paths=[str(self.root / "up/project/a")])
            for path in ways:
                await s.fails("usage", "holders", path=path)
                await s.fails("usage", "fork", name="x", paths=["a", path])
        self.assertFalse((self.top / ".forkfs").exists())

    async def test_store_above_shows_and_changes_only_what_is_inside(self):
        self.edit_by_hand("shared", "outside", "project/a")
        [whole] = self.forkfs("fork", ".", "whole", "--method=copy")["forks"]
        async with self.session() as s:
            bases = [fork["base"] for fork in (await s.ok("list"))["forks"]]
            self.assertEqual(bases, [str(self.root / "a")])
            self.assertEqual(len((await s.ok("diff", name="shared"))["files"]), 1)
            for tool in ["diff", "commit", "discard"]:
                await s.fails("not_found", tool, name="whole")
                await s.fails("usage", tool, name="shared", paths=["../outside"])
            await s.fails("usage", "fork", name="x", paths=[whole["path"]])
            await s.fails("usage", "commit", name="shared", only=[])
            await s.ok("commit", name="shared")
            self.assertEqual((self.top / "outside").read_text(), "theirs\n")

            theirs = self.forkfs("commit", "shared")["id"]
            await s.fails("not_found", "undo", id=theirs)
            self.assertEqual((await s.ok("undo"))["committed"], [str(self.root / "a")])
            self.edit_by_hand("mixed", "outside", "project/a")
            await s.fails("usage", "undo", id=self.forkfs("commit", "mixed")["id"])
            await s.fails("usage", "undo")
        self.assertEqual((self.top / "outside").read_text(), "mixed")
        self.assertFalse((self.root / ".forkfs").exists())

    async def test_server_in_a_fork_cannot_reach_its_base(self):
        [own] = self.forkfs("fork", "project", "own", "--method=copy")["forks"]
        async with self.session(directory=own["path"]) as s:
            await s.fails("not_found", "commit", name="own")
            ((await s.fork("inner")) / "new").write_text("fresh\n")
            await s.ok("commit", name="inner")
        self.assertTrue(Path(own["path"], "new").exists())
        self.assertFalse((self.root / "new").exists())

    async def test_huge_diff_comes_in_bounded_pages(self):
        async with self.session() as s:
            fork = await s.fork("big")
            (fork / "huge").write_text("a \x01 line\n" * 200_000)
            for number in range(500):
                (fork / f"small-{number}").write_text("line\n" * 20)
            files = []
            while True:
                page = await s.ok("diff", name="big", offset=len(files))
                self.assertLess(len(json.dumps(page)), 64_000)
                files += page["files"]
                if "omitted" not in page:
                    break
                self.assertEqual(len(files) + page["omitted"]["files"], 501)
            self.assertEqual(len({file["path"] for file in files}), 501)
            cut = [file["path"] for file in files if file.get("truncated")]
            self.assertEqual(cut, [str(self.root / "huge")])
            self.assertNotIn("patch", (await s.ok("diff", name="big", stat=True))["files"][0])
            commit = await s.ok("commit", name="big")
            self.assertEqual(len(commit["committed"]) + commit["omitted"]["committed"], 501)


def unmount_under(directory):
    """Root's forks are overlays, which would keep the folder from being removed."""
    for line in reversed(Path("/proc/self/mountinfo").read_bytes().splitlines()):
        point = Path(os.fsdecode(line.split()[4]))
        if point.is_relative_to(directory):
            subprocess.run(["umount", "--lazy", point], check=True)


def commands_with(word, directory):
    """The pids of the processes in `directory` that have this argument."""
    pids = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            here = (process / "cwd").readlink() == directory
            if here and word in (process / "cmdline").read_bytes().split(b"\0"):
                pids.append(int(process.name))
    return pids


if __name__ == "__main__":
    # The tests' event loop would report each slow step.
    logging.getLogger("asyncio").setLevel(logging.ERROR)
    unittest.main()
