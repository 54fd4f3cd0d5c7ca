import { parsePolicy } from '../../../src/policy/load-policy.ts';

/** Parses a policy from YAML text, from a Buffer, or from an object. `policy` in the result is the base policy. */
export function parseTestPolicy(source, environment = {}) {
  const bytes = Buffer.isBuffer(source)
    ? source
    : Buffer.from(typeof source === 'string' ? source : JSON.stringify(source));
  const loaded = parsePolicy('policy.yaml', bytes, environment);
  return { ...loaded, policy: loaded.policies.base };
}

/** Compiles a policy that has only this tool, and returns the tool's command. */
export function compileTestCommand(tool, environment) {
  const tools = { tool: { description: 'A tool.', ...tool } };
  return parseTestPolicy(
    { version: 1, tools, roles: { all: { tools: ['*'] } } },
    environment,
  ).policy.commands.get('tool');
}
