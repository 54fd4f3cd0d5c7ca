import { Refusal } from '../../errors.ts';
import { bindVariants, type Invocation } from '../../policy/commands/bind-variants.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../policy/references/environment.ts';
import { BUILT_IN_TOOL_NAMES } from '../../policy/built-in-tools.ts';
import { loadPolicy } from '../../policy/load-policy.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Policy } from '../../policy/policy.ts';
import { formatProblem } from '../../policy/problems.ts';
import { formatDuration } from '../../util/quantities.ts';
import { assertWritable, resolveSandbox } from '../../policy/sandboxes/resolve-sandbox.ts';
import { parseServerName } from '../../policy/roles/server-grants.ts';
import { getIgnoredPolicyHint, UsageError } from '../options.ts';
import { convertArguments } from '../../policy/commands/convert-arguments.ts';
import { buildInputSchema } from '../../policy/commands/input-schema.ts';

export interface ExplainOptions {
  role: string;
  policy: string;
  args: Record<string, unknown>;
  tenant?: string;
  room?: string;
}

/** Runs `warroom explain`: prints what a call would run, or why it would be refused, without running anything. */
export async function runExplainCommand(tool: string, options: ExplainOptions): Promise<void> {
  const { tenant, room: name, role } = options;
  if (name !== undefined && tenant === undefined) throw new UsageError('--room needs --tenant.');
  const { policies, warnings } = await loadPolicy(options.policy, PLACEHOLDER_ENVIRONMENT);
  for (const problem of warnings.filter(({ severity }) => severity === 'error'))
    console.error(formatProblem(problem));
  const hint = getIgnoredPolicyHint(options.policy);
  if (hint) console.error(`warroom: ${hint}`);
  const policy = tenant === undefined ? policies.base : policies.resolve({ tenant, name });
  const explanation = explainCall(policy, tool, options);
  const origins = {
    tool: policy.findOrigin('tools', tool),
    role: policy.findOrigin('roles', role),
    sandbox: 'sandbox' in explanation ? policy.findOrigin('sandboxes', explanation.sandbox) : undefined,
  };
  console.log(JSON.stringify({ tool, role, policy: options.policy, ...explanation, origins }, null, 2));
  if ('code' in explanation) process.exitCode = 1;
}

function describeInvocation({ argv, cwd, env, stdin, nextSteps, files, outputPath }: Invocation) {
  const steps = [{ argv, cwd, env }, ...nextSteps.map((step) => ({ ...step, paths: undefined }))];
  return {
    argv,
    cwd,
    env,
    stdin,
    steps: nextSteps.length > 0 ? steps : undefined,
    files: files.length > 0 ? files : undefined,
    outputPath,
  };
}

function explainCall(policy: Policy, tool: string, { role: name, args }: ExplainOptions) {
  const createRefusal = (code: string, message: string) => ({ status: 'refused', code, message });
  const role = policy.roles.get(name);
  if (!role)
    return createRefusal(
      'unknown_role',
      `The policy has no role "${name}".${didYouMean(name, policy.roles.keys())}`,
    );
  if (role.serverTools.has(tool) && !policy.commands.has(tool))
    return {
      server: parseServerName(tool),
      note: 'The server is called, and says whether it has this tool.',
    };
  const knownTools = [...policy.commands.keys(), ...BUILT_IN_TOOL_NAMES];
  if (!knownTools.includes(tool))
    return createRefusal('unknown_tool', `There is no tool "${tool}".${didYouMean(tool, knownTools)}`);
  if (!role.tools.has(tool))
    return createRefusal(
      'not_granted',
      `The role "${name}" does not have "${tool}": the tool is missing from its "tools", or is listed in its "deny".`,
    );

  const command = policy.commands.get(tool);
  const sandbox = resolveSandbox(role, command);
  const sandboxInfo = { sandbox: sandbox.name, image: sandbox.image, workspace: sandbox.workspace };
  try {
    if (!command) {
      if (/^workspace_(write|edit|delete)$/.test(tool)) assertWritable(role);
      return {
        builtIn: true,
        note: 'It runs no command, and its arguments are not checked here.',
        ...sandboxInfo,
      };
    }
    const convertedArgs = convertArguments(args, buildInputSchema(command));
    const boundVariants = bindVariants(command, convertedArgs).map(({ when, invocation }) => ({
      when,
      ...describeInvocation(invocation),
    }));
    const variants = boundVariants.some(({ when }) => when.length > 0) ? boundVariants : undefined;
    const durations = { timeout: formatDuration(command.timeoutMs), wait: formatDuration(command.waitMs) };
    return { ...boundVariants.at(-1), when: undefined, variants, ...sandboxInfo, ...durations };
  } catch (error) {
    if (error instanceof Refusal) return createRefusal(error.code, error.message);
    throw error;
  }
}
