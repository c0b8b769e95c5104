/** The way to the engine, and the settings that go with every request. */

import { checked, type Known } from "./arguments.js";
import { aborted, type Failure, ForkfsError } from "./errors.js";
import { patient, prompt } from "./lanes.js";
import type { CallOptions, Notice } from "./types.js";

interface NativeCall {
  run(request: string): Promise<string>;
  cancel(): void;
}

const native: { Call: new () => NativeCall } = require("../forkfs.node");

type Fields = Record<string, unknown>;
export type Reply<T> = T & { notices: Notice[] };

export const settings: { place: Fields; mode: string; onNotice: CallOptions["onNotice"] } = {
  place: {},
  mode: "agent",
  onNotice: undefined,
};

/** A call that is collected is cancelled. */
const running = new Set<NativeCall>();

const TRANSACTIONS = ["commit", "undo", "restore"];

export async function run<T>(
  call: string,
  fields: Fields,
  options: CallOptions,
  known: Known,
): Promise<Reply<T>> {
  const request = { call, mode: settings.mode, ...settings.place, ...fields, ...checked(options, known) };
  const { signal, onNotice = settings.onNotice } = options;
  if (signal?.aborted) throw aborted(signal);
  const lane = TRANSACTIONS.includes(call) && request.mode !== "agent" ? patient : prompt;
  const turn = lane.enter(signal);
  if (turn) await turn;
  let text: string;
  try {
    text = await exchange(JSON.stringify(request), signal);
  } finally {
    lane.leave();
  }
  const reply = revive(JSON.parse(text)) as Reply<T> & { error?: Failure };
  for (const notice of reply.notices) {
    try {
      onNotice?.(notice);
    } catch (error) {
      // The call has had its effect, and must not look as if it had failed.
      process.emitWarning(error instanceof Error ? error : String(error));
    }
  }
  if (!reply.error) return reply;
  throw reply.error.kind === "cancelled" ? aborted(signal) : new ForkfsError(reply.error);
}

async function exchange(request: string, signal: AbortSignal | undefined): Promise<string> {
  if (signal?.aborted) throw aborted(signal);
  const call = new native.Call();
  const cancel = (): void => call.cancel();
  running.add(call);
  signal?.addEventListener("abort", cancel);
  try {
    return await call.run(request);
  } finally {
    signal?.removeEventListener("abort", cancel);
    running.delete(call);
  }
}

/** Gives parsed JSON its Buffers, Dates and camel case, in place. */
function revive(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(revive);
  const object = value as Fields;
  if (typeof object.base64 === "string") return Buffer.from(object.base64, "base64");
  for (const name of Object.keys(object)) {
    const field = object[name];
    if (name === "time" || name === "created") {
      object[name] = new Date(field as string);
    } else if (name.includes("_")) {
      delete object[name];
      object[name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase())] = field;
    } else {
      object[name] = revive(field);
    }
  }
  return object;
}
