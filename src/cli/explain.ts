import { Refusal } from '../errors.ts';
import { bindVariants, type Invocation } from '../policy/commands/bind.ts';
import { REFERENCES } from '../policy/environment.ts';
import { BUILT_INS } from '../policy/built-ins.ts';
import { loadPolicy } from '../policy/load.ts';
import { didYouMean } from '../policy/names.ts';
import type { Policy } from '../policy/policy.ts';
import { formatProblem } from '../policy/problems.ts';
import { formatDuration } from '../policy/quantities.ts';
import { assertWritable, sandboxFor } from '../policy/sandbox.ts';
import { serverOf } from '../policy/server-grants.ts';
import { remarkOnPolicy, UsageError } from './options.ts';

export interface ExplainOptions {
  role: string;
  policy: string;
  args: Record<string, unknown>;
  tenant?: string;
  room?: string;
}

/** Runs `warroom explain`: prints what a call would run, or why it would be refused, without running anything. */
export async function explain(tool: string, options: ExplainOptions): Promise<void> {
  const { tenant, room: name, role } = options;
  if (name !== undefined && tenant === undefined) throw new UsageError('--room needs --tenant.');
  const { policies, warnings } = await loadPolicy(options.policy, REFERENCES);
  for (const problem of warnings.filter(({ severity }) => severity === 'error'))
    console.error(formatProblem(problem));
  const remark = remarkOnPolicy(options.policy);
  if (remark) console.error(`warroom: ${remark}`);
  const policy = tenant === undefined ? policies.base : policies.of({ tenant, name });
  const explanation = explained(policy, tool, options);
  const origins = {
    tool: policy.originOf('tools', tool),
    role: policy.originOf('roles', role),
    sandbox: 'sandbox' in explanation ? policy.originOf('sandboxes', explanation.sandbox) : undefined,
  };
  console.log(JSON.stringify({ tool, role, policy: options.policy, ...explanation, origins }, null, 2));
  if ('code' in explanation) process.exitCode = 1;
}

function described({ argv, cwd, env, stdin, further, files, outputPath }: Invocation) {
  const steps = [{ argv, cwd, env }, ...further.map((step) => ({ ...step, paths: undefined }))];
  return {
    argv,
    cwd,
    env,
    stdin,
    steps: further.length > 0 ? steps : undefined,
    files: files.length > 0 ? files : undefined,
    outputPath,
  };
}

function explained(policy: Policy, tool: string, { role: name, args }: ExplainOptions) {
  const refused = (code: string, message: string) => ({ status: 'refused', code, message });
  const role = policy.roles.get(name);
  if (!role)
    return refused(
      'unknown_role',
      `The policy has no role "${name}".${didYouMean(name, policy.roles.keys())}`,
    );
  if (role.serverTools.has(tool) && !policy.commands.has(tool))
    return { server: serverOf(tool), note: 'The server is called, and says whether it has this tool.' };
  const known = [...policy.commands.keys(), ...BUILT_INS];
  if (!known.includes(tool))
    return refused('unknown_tool', `There is no tool "${tool}".${didYouMean(tool, known)}`);
  if (!role.tools.has(tool))
    return refused(
      'not_granted',
      `The role "${name}" does not have "${tool}": the tool is missing from its "tools", or is listed in its "deny".`,
    );

  const command = policy.commands.get(tool);
  const sandbox = sandboxFor(role, command);
  const place = { sandbox: sandbox.name, image: sandbox.image, workspace: sandbox.workspace };
  try {
    if (!command) {
      if (/^workspace_(write|edit|delete)$/.test(tool)) assertWritable(role);
      return { builtIn: true, note: 'It runs no command, and its arguments are not checked here.', ...place };
    }
    const all = bindVariants(command, args).map(({ when, invocation }) => ({
      when,
      ...described(invocation),
    }));
    const variants = all.some(({ when }) => when.length > 0) ? all : undefined;
    const times = { timeout: formatDuration(command.timeoutMs), wait: formatDuration(command.waitMs) };
    return { ...all.at(-1), when: undefined, variants, ...place, ...times };
  } catch (error) {
    if (error instanceof Refusal) return refused(error.code, error.message);
    throw error;
  }
}
