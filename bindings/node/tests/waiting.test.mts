import assert from "node:assert/strict";
import * as fs from "node:fs";
import { setTimeout } from "node:timers/promises";
import { Worker } from "node:worker_threads";

import * as forkfs from "forkfs";

import { edit, FOREVER, forkNames, holding, inProject, onceAttempted, PRELUDE, read } from "./project.mjs";

function makeFiles(count: number): string[] {
  const files = Array.from({ length: count }, (_, index) => `file-${index}`);
  for (const file of files) fs.writeFileSync(file, "old\n");
  return files;
}

inProject("waiting commits hold up neither libuv's pool nor other calls", async () => {
  const files = makeFiles(12);
  await edit(...files);
  const held = files.map((file) => fs.openSync(file, "r"));
  forkfs.setCommitMode("interactive");
  const [commits] = await onceAttempted(() =>
    files.map((file) => forkfs.commit(file, "draft", { timeout: FOREVER })),
  );
  assert.equal(await fs.promises.readFile("a", "utf8"), "old\n");
  assert.equal(read(await forkfs.fork("a", "x")), "old\n");
  held.forEach((descriptor) => fs.closeSync(descriptor));
  await Promise.all(commits);
  assert.deepEqual(new Set(files.map(read)), new Set(["new\n"]));
});

for (const mode of ["interactive", "force"] as const) {
  inProject(`aborting a wait in ${mode} mode changes nothing`, async () => {
    await edit("a");
    await holding("a", async () => {
      const controller = new AbortController();
      const options = { mode, timeout: FOREVER, signal: controller.signal };
      const [commit] = await onceAttempted(() => forkfs.commit("a", "draft", options));
      controller.abort("enough");
      await assert.rejects(commit, { name: "AbortError", code: "ABORT_ERR", cause: "enough" });
    });
    assert.equal(read("a"), "old\n");
    await forkfs.commit("a", "draft");
    assert.equal(read("a"), "new\n");
  });
}

inProject("many calls at once take few threads, and a queued one can be aborted", async () => {
  const threads = (): string[] => fs.readdirSync("/proc/self/task");
  const [before, controller] = [threads().length, new AbortController()];
  const forks = makeFiles(150).map((file) => forkfs.fork(file, "x"));
  const last = forkfs.fork("a", "y", { signal: controller.signal });
  controller.abort();
  await assert.rejects(last, { name: "AbortError" });
  await assert.rejects(forkfs.fork("a", "y", { signal: controller.signal }), { name: "AbortError" });
  await Promise.all(forks);
  assert.ok(threads().length < before + 40);
  assert.deepEqual(await forkNames(), new Array(150).fill("x"));
});

inProject("a terminated worker's commit stops waiting", async (root) => {
  const isOpen = async (): Promise<boolean> =>
    (await forkfs.holders(`${root}/.forkfs/registry.db`)).length > 0;
  await edit("a");
  await holding("a", async () => {
    const code = `${PRELUDE} forkfs.commit('a', 'draft', { mode: 'force', timeout: ${FOREVER} })`;
    const [worker] = await onceAttempted(() => new Worker(code, { eval: true }));
    await worker.terminate();
    while (await isOpen()) await setTimeout(10);
  });
  assert.deepEqual([read("a"), await forkNames()], ["old\n", ["draft"]]);
});
