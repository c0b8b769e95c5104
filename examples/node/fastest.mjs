#!/usr/bin/env node
// Makes each variant of a project in a fork of its own, times a command in each, and commits the
// fastest one that works.
//
//   node fastest.mjs . 'make bench' 'sed -i s/O1/O2/ Makefile' 'sed -i s/O1/O3/ Makefile' true

import { spawn } from "node:child_process";
import { once } from "node:events";

import { commit, discard, fork, gc } from "forkfs";

/** @type {(command: string, cwd: string) => Promise<boolean>} */
async function succeeds(command, cwd) {
  const [status] = await once(spawn(command, { cwd, shell: true, stdio: "inherit" }), "exit");
  return status === 0;
}

const [project, benchmark, ...edits] = process.argv.slice(2);
if (!project || !benchmark || edits.length === 0) {
  console.error("usage: fastest.mjs DIRECTORY BENCHMARK EDIT...");
  process.exit(2);
}

/** @type {Set<string>} */
const forks = new Set();
try {
  let best = { name: "", time: Infinity };
  // One at a time, so that they don't slow each other down.
  for (const [index, edit] of edits.entries()) {
    const name = `variant-${index + 1}`;
    const path = await fork(project, name);
    forks.add(name);
    const edited = await succeeds(edit, path);
    const start = performance.now();
    const works = edited && (await succeeds(benchmark, path));
    const time = Math.round(performance.now() - start);
    console.log(`${name}: ${works ? `${time} ms` : "failed"}`);
    if (works && time < best.time) best = { name, time };
  }
  if (best.name) {
    // If the commit is refused, the winner stays.
    forks.delete(best.name);
    await commit(project, best.name);
    console.log(`committed ${best.name}`);
  } else {
    process.exitCode = 1;
  }
} finally {
  for (const name of forks) await discard(project, name);
  // Otherwise their files, and their mounts if they have any, stay until a later call.
  await gc({ directory: project });
}
