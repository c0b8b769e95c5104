// ES modules get the CommonJS instance, so that a process has one mode and one error class.
import forkfs from "./index.js";

export * from "./index.js";
export default forkfs;
