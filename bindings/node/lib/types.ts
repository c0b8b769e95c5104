/** What calls take and give. Reports have the fields of `forkfs --json`, in camel case. */

export type PathLike = string | Uint8Array | URL;

/** A path in a result: a Buffer only if it is not UTF-8. `fs` takes both. */
export type Path = string | Buffer;

/**
 * Refuse at once if a file is in use; wait up to 45 s, then refuse; or wait up to 5 s, then go on.
 */
export type CommitMode = "agent" | "interactive" | "force";

export interface CallOptions {
  /** Cancels a call that has not started, or that waits for a file. Nothing is changed then. */
  signal?: AbortSignal | undefined;
  /** Is told what a user should know about the call, in place of the one given to `init`. */
  onNotice?: ((notice: Notice) => void) | undefined;
}

export interface InitOptions extends CallOptions {
  /** Every call uses this store, whatever its paths. */
  store?: PathLike | undefined;
  /** With false nothing is flushed: safe against a killed process, not against a power cut. */
  sync?: boolean | undefined;
}

export interface StoreOptions extends CallOptions {
  /** Decides the store of a call without paths, in place of the one given to `init`. */
  directory?: PathLike | undefined;
}

export interface ForkOptions extends CallOptions {
  /** Start from this fork of each base, and commit into it. */
  parent?: string | undefined;
  /** Put the fork of one tree here rather than in the store. */
  at?: PathLike | undefined;
  /** Globs to leave out of a tree. */
  exclude?: readonly string[] | undefined;
  /** Globs to hard-link from a template. */
  share?: readonly string[] | undefined;
  method?: "auto" | "snapshot" | "lazy" | "reflink" | "copy" | undefined;
}

export interface TransactionOptions extends StoreOptions {
  mode?: CommitMode | undefined;
  /** How long the interactive and force modes wait, in milliseconds. */
  timeout?: number | undefined;
  /** Win a conflict. What that displaces becomes a version. */
  overwrite?: boolean | undefined;
  /** Rewrite the base's inode: for hard links and bind mounts. */
  inPlace?: boolean | undefined;
  dryRun?: boolean | undefined;
}

export interface CommitOptions extends TransactionOptions {
  /** Commit what is free, and list the rest in `skipped`. */
  skipBusy?: boolean | undefined;
  /** Merge text that changed on both sides. */
  merge?: boolean | undefined;
  /** Keep the forks. */
  keep?: boolean | undefined;
  /** Globs to commit from a tree. */
  only?: readonly string[] | undefined;
}

export interface DiscardOptions extends StoreOptions {
  /** Even a fork that is in use or has forks. */
  force?: boolean | undefined;
}

/** A named, private twin of `base`, to work on at `path`. */
export interface Fork {
  name: string;
  base: Path;
  path: Path;
  method: string;
  why: string | null;
  parent: string | null;
  created: Date;
  tree: boolean;
  template: boolean;
}

export interface ForkStatus extends Fork {
  changes: { added: number; modified: number; deleted: number };
  baseChanged: boolean;
  /** The other forks that changed one of the same paths. */
  overlaps: string[];
}

export interface CommitReport {
  /** Null if nothing changed. */
  id: number | null;
  dryRun: boolean;
  committed: Path[];
  unchanged: Path[];
  skipped: Path[];
  notices: Notice[];
}

export interface FileDiff {
  path: Path;
  status: string;
  insertions: number;
  deletions: number;
  binary: boolean;
  /** What `git apply` takes: a Buffer only if it is not UTF-8. */
  patch: string | Buffer;
}

export interface Commit {
  id: number;
  kind: string;
  name: string | null;
  time: Date;
  count: number;
  /** The first 20 of `count`. */
  paths: Path[];
  undoes: number | null;
  undoneBy: number | null;
  late: Path[];
}

/** One content of a file, to read at `path`. */
export interface Version {
  number: number;
  path: Path;
  size: number;
  time: Date;
  commit: number | null;
  live: boolean;
  late: boolean;
}

/** A process that has a file open or mapped, or is running it. */
export interface Holder {
  pid: number;
  exited: boolean;
  foreign: boolean;
  command: string;
  uid: number;
  user: string | null;
  access: string;
  path: Path;
}

export interface Notice {
  kind: string;
  path: Path;
  message: string;
}

export interface Conflict {
  path: Path;
  reason: string;
}

export interface Recovery {
  rolledForward: number;
  rolledBack: number;
  cleaned: number;
  rebuilt: boolean;
  forksFound: number;
  versionsFound: number;
}

export interface Collected {
  versions: number;
  forks: number;
  leftovers: number;
  bytes: number;
}
