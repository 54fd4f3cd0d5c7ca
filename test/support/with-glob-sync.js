// The conformance suite imports fs.globSync, which Node 20 lacks and its server scenarios never call.
import { register } from 'node:module';

const fs = `data:text/javascript,${encodeURIComponent('export * from "node:fs"; export const globSync = undefined;')}`;
const hooks = `export const resolve = (name, context, next) =>
  name === "fs" && context.parentURL.includes("/conformance/dist/") ? { url: ${JSON.stringify(fs)}, shortCircuit: true } : next(name, context);`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);
