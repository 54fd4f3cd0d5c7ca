import { parsePolicy } from '../../src/policy/load-policy.ts';

/** Loads YAML text, bytes, or a value as JSON. */
export function load(source, environment = {}) {
  const bytes = Buffer.isBuffer(source)
    ? source
    : Buffer.from(typeof source === 'string' ? source : JSON.stringify(source));
  const loaded = parsePolicy('policy.yaml', bytes, environment);
  return { ...loaded, policy: loaded.policies.base };
}

export function commandOf(tool, environment) {
  const tools = { tool: { description: 'A tool.', ...tool } };
  return load({ version: 1, tools, roles: { all: { tools: ['*'] } } }, environment).policy.commands.get(
    'tool',
  );
}
