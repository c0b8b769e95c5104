import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";

import forkfs, { commit, fork, ForkfsError, type Notice } from "forkfs";

import { edit, forkNames, holding, inProject, node, read, require } from "./project.mjs";

inProject("a fork is private until it is committed", async (root) => {
  const draft: string = await fork("a", "draft");
  fs.writeFileSync(draft, "new\n");
  assert.equal(await forkfs.resolve(pathToFileURL("a"), "draft"), draft);
  assert.equal(read("a"), "old\n");
  assert.deepEqual((await commit("a", "draft")).committed, [`${root}/a`]);
  assert.equal(read("a"), "new\n");
  assert.deepEqual(await forkNames(), []);
});

inProject("CommonJS and ES modules get the same exports", async () => {
  const imported: Record<string, unknown> = await import("forkfs");
  const required = Object.entries(require("forkfs"));
  assert.ok(required.length > 10);
  for (const [name, value] of required) assert.equal(imported[name], value, name);
});

inProject("init is optional, and a call keeps the process alive only until it ends", async () => {
  fs.rmSync(".forkfs", { recursive: true });
  const { status, stdout, stderr } = node("forkfs.fork('a', 'x').then(() => console.log('done'))");
  assert.deepEqual([status, stdout, stderr], [0, "done\n", ""]);
  assert.deepEqual(await forkNames(), ["x"]);
});

inProject("init names the store, and who hears notices", async (root) => {
  const heard: Notice[] = [];
  const options = { store: "kept", sync: false, onNotice: (it: Notice) => heard.push(it) };
  assert.equal(await forkfs.init(".", options), `${root}/kept`);
  fs.linkSync("a", "link");
  await edit("a");
  process.chdir("/");
  assert.deepEqual((await forkfs.commitMany(null, "draft")).notices, heard);
  assert.deepEqual(heard.map((it) => it.kind), ["hard_link"]);
});

inProject("a listener that throws does not fail a commit that was made", async () => {
  fs.linkSync("a", "link");
  await edit("a");
  const warned = new Promise<Error>((resolve) => process.once("warning", resolve));
  const report = await forkfs.commit("a", "draft", { onNotice: () => assert.fail("deaf") });
  assert.deepEqual([report.committed.length, (await warned).message], [1, "deaf"]);
});

inProject("a name that is not UTF-8 round-trips as a Buffer", async (root) => {
  const base = Buffer.concat([Buffer.from(`${root}/`), Buffer.from([0xe9])]);
  fs.writeFileSync(base, "old\n");
  fs.writeFileSync(await fork(base, "x"), "new\n");
  assert.deepEqual((await commit(base, "x")).committed, [base]);
});

inProject("a busy file refuses a batch, or is skipped", async (root) => {
  await edit("a", "b");
  await holding("b", async () => {
    const refusal = { name: "ForkfsError", code: "EBUSY", errno: -16, paths: [`${root}/b`] };
    await assert.rejects(forkfs.commitMany(["a", "b"], "draft"), refusal);
    assert.deepEqual((await forkfs.holders("b")).map((it) => it.pid), [process.pid]);
    assert.equal((await forkfs.commitMany([], "draft")).id, null);
    assert.equal(read("a"), "old\n");
    const { skipped } = await forkfs.commitMany(null, "draft", { skipBusy: true });
    assert.deepEqual(skipped, [`${root}/b`]);
  });
  assert.deepEqual(await forkfs.discardMany(null, "draft"), [`${root}/b`]);
  assert.deepEqual([read("a"), read("b")], ["new\n", "old\n"]);
});

inProject("a conflict says why, and can be overwritten", async (root) => {
  await edit("a");
  fs.writeFileSync("a", "theirs\n");
  const conflicts = [{ path: `${root}/a`, reason: "changed" }];
  await assert.rejects(commit("a", "draft"), { code: "ESTALE", kind: "conflict", conflicts });
  await commit("a", "draft", { overwrite: true });
  assert.equal(read("a"), "new\n");
  await assert.rejects(forkfs.discard("a", "draft"), { code: "ENOENT" });
  await assert.rejects(fork("a", "../up"), ForkfsError);
});

inProject("a tree, its diff and its history", async () => {
  const tree = await fork(".", "x", { exclude: ["b"], method: "copy" });
  assert.ok(!fs.existsSync(`${tree}/b`));
  fs.writeFileSync(`${tree}/a`, "new\n");
  const [status] = await forkfs.list();
  assert.deepEqual([status?.changes.modified, status?.baseChanged], [1, false]);
  assert.match(String((await forkfs.diff(".", "x"))[0]?.patch), /-old\n\+new\n/);
  const { id } = await commit(".", "x");
  assert.deepEqual((await forkfs.versions("a")).map((it) => read(it.path)), ["old\n", "new\n"]);
  const undo = await forkfs.undo();
  assert.equal(read("a"), "old\n");
  const [, entry] = await forkfs.log();
  assert.deepEqual([entry?.id, entry?.undoneBy, entry?.time instanceof Date], [id, undo.id, true]);
  await forkfs.restore("a", 1);
  assert.equal(read("a"), "new\n");
  assert.equal((await forkfs.recover()).rolledBack, 0);
  assert.equal((await forkfs.gc()).forks, 0);
});

inProject("bad input is a TypeError, and changes nothing", async () => {
  await edit("a");
  const untyped = require("forkfs");
  const calls: [string, ...unknown[]][] = [
    ["fork"],
    ["fork", 1, "x"],
    ["fork", "a", null],
    ["fork", "a\0", "x"],
    ["fork", Buffer.from("a\0"), "x"],
    ["fork", "\ud800", "x"],
    ["forkMany", "ab", "x"],
    ["forkMany", new Array(1), "x"],
    ["commit", null, "draft"],
    ["commitMany", undefined, "draft"],
    ["commit", "a", "draft", null],
    ["commit", "a", "draft", { dryrun: true }],
    ["commit", "a", "draft", { keep: "no" }],
    ["commit", "a", "draft", { timeout: NaN }],
    ["commit", "a", "draft", { signal: {} }],
    ["undo", null],
    ["restore", "a", -1],
  ];
  for (const [name, ...given] of calls) await assert.rejects(untyped[name](...given), TypeError);
  assert.throws(() => untyped.setCommitMode("rude"), TypeError);
  assert.deepEqual(await forkNames(), ["draft"]);
});

inProject("a panic is a rejection, and the next call works", async () => {
  const code = "forkfs.fork('a', 'x').catch((e) => (console.log(e.code), forkfs.fork('a', 'y')))";
  const { status, stdout, stderr } = node(code, { FORKFS_FAULT: "fork.copy=panic" });
  assert.deepEqual([status, stdout, stderr], [0, "ENOTRECOVERABLE\n", ""]);
  assert.deepEqual(await forkNames(), ["y"]);
});

inProject("the example commits the fastest variant that works", async () => {
  const example = fileURLToPath(new URL("fastest.mjs", import.meta.url));
  const edits = ["echo 1 >a", "echo 2 >a; rm b", "echo 3 >a"];
  const ran = spawnSync(process.execPath, [example, ".", "test -e b", ...edits], { encoding: "utf8" });
  const shown = /^variant-1: (\d+) ms\nvariant-2: failed\nvariant-3: (\d+) ms\n/.exec(ran.stdout);
  assert.ok(shown, ran.stdout + ran.stderr);
  assert.equal(read("a"), Number(shown[1]) <= Number(shown[2]) ? "1\n" : "3\n");
  assert.deepEqual([ran.status, await forkNames()], [0, []]);
});
