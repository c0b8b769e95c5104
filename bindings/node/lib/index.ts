/**
 * Fork files or whole projects, work on the forks, and commit them all or nothing.
 *
 * Each call finds the store from its paths, and runs on a thread that is not one of libuv's.
 */

import { realpath } from "node:fs/promises";

import * as check from "./arguments.js";
import { run, settings } from "./engine.js";
import type * as types from "./types.js";

export { ForkfsError } from "./errors.js";
export type * from "./types.js";

/** One base, several, or with null, those of every fork of the name. */
export type Bases = types.PathLike | readonly types.PathLike[] | null;

/** The fork of a base that a string names has a string for its path, if the project's own is UTF-8. */
export type PathFor<Base> = Base extends Uint8Array ? types.Path : string;

function one(base: unknown, name: unknown): Record<string, unknown> {
  return { paths: [check.path(base, "base")], name: check.text(name, "name") };
}

function many(bases: unknown, name: unknown): Record<string, unknown> {
  return { paths: bases === null ? null : check.paths(bases, "bases"), name: check.text(name, "name") };
}

async function onlyPath<Base>(reply: Promise<{ forks: [types.Fork] }>): Promise<PathFor<Base>> {
  return (await reply).forks[0].path as PathFor<Base>;
}

/**
 * Opens or makes the store of `directory`, and gives its path. It is optional. Calls without paths
 * then use that store rather than the current directory's.
 */
export async function init(
  directory: types.PathLike = ".",
  options: types.InitOptions = {},
): Promise<types.Path> {
  const given = { directory: check.path(directory, "directory"), store: null, no_sync: false };
  const { store } = await run<{ store: types.Path }>("init", given, options, check.INIT);
  const named = directory instanceof Uint8Array ? Buffer.from(directory) : directory;
  settings.place = {
    directory: check.path(await realpath(named, "buffer"), "directory"),
    store: options.store === undefined ? null : check.path(store, "store"),
    no_sync: options.sync === false,
  };
  settings.onNotice = options.onNotice;
  return store;
}

/** Sets what commits, undos and restores do about files in use. */
export function setCommitMode(mode: types.CommitMode): void {
  settings.mode = check.mode(mode, "mode");
}

/** Closes the stores that are kept open between calls, as before an unmount. Calls may follow. */
export async function close(): Promise<void> {
  await run("close", {}, {}, {});
}

/** Forks a file or a directory, and gives the path to work at. */
export async function fork<Base extends types.PathLike>(
  base: Base,
  name: string,
  options: types.ForkOptions = {},
): Promise<PathFor<Base>> {
  return onlyPath(run("fork", one(base, name), options, check.FORK));
}

/** Forks files, or directories, all or none. Gives one fork for each distinct file, in order. */
export async function forkMany(
  bases: readonly types.PathLike[],
  name: string,
  options: types.ForkOptions = {},
): Promise<types.Fork[]> {
  const fields = { paths: check.paths(bases, "bases"), name: check.text(name, "name") };
  return (await run<{ forks: types.Fork[] }>("fork", fields, options, check.FORK)).forks;
}

/** The path of a fork that exists. */
export async function resolve<Base extends types.PathLike>(
  base: Base,
  name: string,
  options: types.CallOptions = {},
): Promise<PathFor<Base>> {
  return onlyPath(run("path", one(base, name), options, {}));
}

/** Moves a fork's changes into its base. The fork is gone afterwards. */
export async function commit(
  base: types.PathLike,
  name: string,
  options: types.CommitOptions = {},
): Promise<types.CommitReport> {
  return run("commit", one(base, name), options, check.COMMIT);
}

/** Commits forks as one transaction; with null for `bases`, every fork of the name. */
export async function commitMany(
  bases: readonly types.PathLike[] | null,
  name: string,
  options: types.CommitOptions = {},
): Promise<types.CommitReport> {
  return run("commit", many(bases, name), options, check.COMMIT);
}

/** Drops a fork, with whatever was done in it. */
export async function discard(
  base: types.PathLike,
  name: string,
  options: types.DiscardOptions = {},
): Promise<void> {
  await run("discard", one(base, name), options, check.DISCARD);
}

/** Drops forks, all or none; with null, every fork of the name. Gives their bases. */
export async function discardMany(
  bases: readonly types.PathLike[] | null,
  name: string,
  options: types.DiscardOptions = {},
): Promise<types.Path[]> {
  const fields = many(bases, name);
  return (await run<{ discarded: types.Path[] }>("discard", fields, options, check.DISCARD)).discarded;
}

/** What was changed in forks. */
export async function diff(
  bases: Bases,
  name: string,
  options: types.StoreOptions = {},
): Promise<types.FileDiff[]> {
  const fields = bases === null || Array.isArray(bases) ? many(bases, name) : one(bases, name);
  return (await run<{ files: types.FileDiff[] }>("diff", fields, options, check.STORE)).files;
}

/** Every fork in the store. */
export async function list(options: types.StoreOptions = {}): Promise<types.ForkStatus[]> {
  return (await run<{ forks: types.ForkStatus[] }>("list", {}, options, check.STORE)).forks;
}

/** The commits within the undo window, newest first. */
export async function log(most?: number, options: types.StoreOptions = {}): Promise<types.Commit[]> {
  const number = most === undefined ? null : check.count(most, "most");
  return (await run<{ commits: types.Commit[] }>("log", { number }, options, check.STORE)).commits;
}

/**
 * Reverses a commit: by default the newest that is neither undone nor an undo. Null, the id of a
 * commit that changed nothing, is refused.
 */
export async function undo(
  id?: number,
  options: types.TransactionOptions = {},
): Promise<types.CommitReport> {
  const number = id === undefined ? null : check.count(id, "id");
  return run("undo", { number }, options, check.TRANSACTION);
}

/** A file's versions, oldest first, ending with the file itself if it exists. */
export async function versions(
  file: types.PathLike,
  options: types.CallOptions = {},
): Promise<types.Version[]> {
  const paths = [check.path(file, "file")];
  return (await run<{ versions: types.Version[] }>("versions", { paths }, options, {})).versions;
}

/** Makes a copy of a version the live file, by a commit that can be undone. */
export async function restore(
  file: types.PathLike,
  number: number,
  options: types.TransactionOptions = {},
): Promise<types.CommitReport> {
  const fields = { paths: [check.path(file, "file")], number: check.count(number, "number") };
  return run("restore", fields, options, check.TRANSACTION);
}

/** The processes that hold files, or files under directories. */
export async function holders(
  files: types.PathLike | readonly types.PathLike[],
  options: types.CallOptions = {},
): Promise<types.Holder[]> {
  const paths = check.paths(Array.isArray(files) ? files : [files], "files");
  return (await run<{ holders: types.Holder[] }>("holders", { paths }, options, {})).holders;
}

/** Finishes interrupted work, as every call does, and rebuilds a damaged registry. */
export async function recover(options: types.StoreOptions = {}): Promise<types.Recovery> {
  return run("recover", {}, options, check.STORE);
}

/** Frees all the space that may be freed. */
export async function gc(options: types.StoreOptions = {}): Promise<types.Collected> {
  return run("gc", {}, options, check.STORE);
}
