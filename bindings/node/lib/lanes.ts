/** Bounds on the calls that run at once, each of which takes a thread and a few descriptors. */

import { aborted } from "./errors.js";

class Lane {
  #free: number;
  readonly #queue = new Set<() => void>();

  constructor(width: number) {
    this.#free = width;
  }

  /** Gives nothing to await if there is room. */
  enter(signal: AbortSignal | undefined): Promise<void> | undefined {
    if (this.#free > 0) {
      this.#free -= 1;
      return undefined;
    }
    return new Promise((resolve, reject) => {
      const admit = (): void => {
        signal?.removeEventListener("abort", withdraw);
        resolve();
      };
      const withdraw = (): void => {
        this.#queue.delete(admit);
        reject(aborted(signal));
      };
      this.#queue.add(admit);
      signal?.addEventListener("abort", withdraw, { once: true });
    });
  }

  leave(): void {
    const [admit] = this.#queue;
    if (!admit) {
      this.#free += 1;
      return;
    }
    this.#queue.delete(admit);
    admit();
  }
}

export const prompt = new Lane(8);
/** Calls that may wait for a file have their own, so that they hold up no other. */
export const patient = new Lane(64);
