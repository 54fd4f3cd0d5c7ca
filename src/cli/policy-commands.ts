import { existsSync } from 'node:fs';
import { Refusal } from '../errors.ts';
import { bind } from '../policy/bind.ts';
import type { Environment } from '../policy/environment.ts';
import { BUILT_INS } from '../policy/grants.ts';
import { loadPolicy } from '../policy/load.ts';
import { didYouMean } from '../policy/names.ts';
import type { Policy } from '../policy/policy.ts';
import { formatProblem } from '../policy/problems.ts';
import { formatDuration } from '../policy/quantities.ts';
import { assertWritable, sandboxFor } from '../policy/sandbox.ts';
import { DEFAULT_POLICY } from './options.ts';

export function check(named: string | undefined): void {
  const path =
    named ?? process.env.WARROOM_POLICY ?? (existsSync('policy.yaml') ? 'policy.yaml' : DEFAULT_POLICY);
  const { policy, warnings } = loadPolicy(path, process.env);
  for (const warning of warnings) console.error(formatProblem(warning));
  console.log(
    `${path} is valid. Tools: ${policy.commands.size}. Roles: ${[...policy.roles.keys()].join(', ') || 'none'}.`,
  );
}

export interface ExplainOptions {
  role: string;
  policy: string;
  args: Record<string, unknown>;
}

/** Every variable is set, to its own reference: what the gateway's would hold may be secret. */
const REFERENCES: Environment = new Proxy(
  {},
  {
    get: (_, name) => `{env:${String(name)}}`,
    getOwnPropertyDescriptor: () => ({ configurable: true }),
  },
);

export function explain(tool: string, options: ExplainOptions): void {
  const explanation = explained(loadPolicy(options.policy, REFERENCES).policy, tool, options);
  console.log(JSON.stringify({ tool, role: options.role, policy: options.policy, ...explanation }, null, 2));
  if ('code' in explanation) process.exitCode = 1;
}

function explained(policy: Policy, tool: string, { role: name, args }: ExplainOptions) {
  const refused = (code: string, message: string) => ({ status: 'refused', code, message });
  const role = policy.roles.get(name);
  if (!role)
    return refused(
      'unknown_role',
      `The policy has no role "${name}".${didYouMean(name, policy.roles.keys())}`,
    );
  const known = [...policy.commands.keys(), ...BUILT_INS];
  if (!known.includes(tool))
    return refused('unknown_tool', `There is no tool "${tool}".${didYouMean(tool, known)}`);
  if (!role.tools.has(tool)) {
    return refused(
      'not_granted',
      `The role "${name}" does not have "${tool}": its "tools" lacks it, or its "deny" names it.`,
    );
  }

  const command = policy.commands.get(tool);
  const sandbox = sandboxFor(role, command);
  const place = { sandbox: sandbox.name, image: sandbox.image, workspace: sandbox.workspace };
  try {
    if (!command) {
      if (/^workspace_(write|edit|delete)$/.test(tool)) assertWritable(role);
      return { builtIn: true, note: 'It runs no command, and its arguments are not checked here.', ...place };
    }
    const { argv, cwd, env, stdin } = bind(command, args);
    return {
      argv,
      cwd,
      env,
      stdin,
      ...place,
      timeout: formatDuration(command.timeoutMs),
      wait: formatDuration(command.waitMs),
    };
  } catch (error) {
    if (error instanceof Refusal) return refused(error.code, error.message);
    throw error;
  }
}
