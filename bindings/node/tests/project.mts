/** A scratch project for each test. */

import { spawnSync, type SpawnSyncReturns } from "node:child_process";
import * as fs from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import * as forkfs from "forkfs";

export const FOREVER = 3_600_000;
export const require = createRequire(import.meta.url);
/** For code that runs elsewhere. */
export const PRELUDE = `const forkfs = require(${JSON.stringify(require.resolve("forkfs"))});`;

/** The current directory has `a` and `b`, which both say "old". */
export function inProject(name: string, body: (root: string) => Promise<void>): void {
  void test(name, async () => {
    const root = fs.realpathSync(fs.mkdtempSync(`${tmpdir()}/forkfs-`));
    process.chdir(root);
    for (const file of ["a", "b"]) fs.writeFileSync(file, "old\n");
    forkfs.setCommitMode("agent");
    await forkfs.init();
    try {
      await body(root);
    } finally {
      process.chdir("/");
      fs.rmSync(root, { recursive: true });
    }
  });
}

export function read(path: forkfs.Path): string {
  return fs.readFileSync(path, "utf8");
}

export async function edit(...bases: string[]): Promise<void> {
  for (const fork of await forkfs.forkMany(bases, "draft")) fs.writeFileSync(fork.path, "new\n");
}

export async function forkNames(): Promise<string[]> {
  return (await forkfs.list()).map((fork) => fork.name);
}

export async function holding(path: string, body: () => Promise<void>): Promise<void> {
  const descriptor = fs.openSync(path, "r");
  try {
    await body();
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Calls `start`, and ends when a commit has begun: each marks the store's `locks`. */
export async function onceAttempted<T>(start: () => T): Promise<[T]> {
  const before = fs.readFileSync(".forkfs/locks");
  const started = start();
  while (fs.readFileSync(".forkfs/locks").equals(before)) await setTimeout(2);
  return [started];
}

export function node(code: string, environment: object = {}): SpawnSyncReturns<string> {
  const env = { ...process.env, ...environment };
  return spawnSync(process.execPath, ["-e", PRELUDE + code], { env, encoding: "utf8" });
}
