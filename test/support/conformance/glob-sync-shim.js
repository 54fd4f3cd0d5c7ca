// Preloaded into the conformance suite, which imports `fs.globSync`. Node 20 does not have that function, and the
// server scenarios never call it, so this shim exports `undefined` in its place.
import { register } from 'node:module';

const fs = `data:text/javascript,${encodeURIComponent('export * from "node:fs"; export const globSync = undefined;')}`;
const hooks = `export const resolve = (name, context, next) =>
  name === "fs" && context.parentURL.includes("/conformance/dist/") ? { url: ${JSON.stringify(fs)}, shortCircuit: true } : next(name, context);`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);
