import { z } from 'zod';
import { outcomeToResult } from '../../calls/result.ts';
import { Refusal } from '../../errors.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import { defineBuiltInTool, DESTRUCTIVE_HINTS, successResult } from '../define-tool.ts';

const OUTPUT_TAIL_CHARACTERS = 4000;
const NOT_GRANTED_RESULT = outcomeToResult(
  { status: 'refused', code: 'permission_denied', message: 'Your role does not have this tool.' },
  0,
);

/** Each gate runs as a separate call, with the caller's grants and limits and with its own audit record. */
export const createGatesTool = defineBuiltInTool({
  description:
    'Run a role’s quality gates in order and return one verdict: passed, failed, or none if no gate names a command.',
  input: {
    role: z.string().max(64).optional().describe('The role whose gates to run. Defaults to your own.'),
  },
  output: { verdict: 'string', gates: 'array', unchecked: 'array' },
  annotations: DESTRUCTIVE_HINTS,
  // As a `work` call, it would hold a concurrency slot that its own gates are waiting for.
  callClass: 'control',
  async run({ role: roleName }, context) {
    const { caller, signal } = context;
    const { roles, commands } = caller.policy;
    const role = roleName === undefined ? caller.role : roles.get(roleName);
    if (!role)
      throw new Refusal(
        'not_found',
        `There is no role ${quoteForMessage(roleName ?? '')}.${didYouMean(roleName ?? '', roles.keys())}`,
      );
    const gateNames = [...new Set(role.profile.quality_gates)];
    const gates = [];
    for (const name of gateNames.filter((each) => commands.has(each))) {
      const { text, data } = caller.role.tools.has(name)
        ? await context.callTool(name, {})
        : NOT_GRANTED_RESULT;
      signal.throwIfAborted();
      if (data.status === 'running')
        throw new Refusal(
          'replica_unavailable',
          `The gateway is stopping, and the gate ${name} has not ended. Run the gates again.`,
          { retryAfterSeconds: 5 },
        );
      const { status, exitCode, operationId } = data;
      gates.push({
        name,
        status,
        exitCode,
        operationId,
        output: status === 'succeeded' ? undefined : text.slice(-OUTPUT_TAIL_CHARACTERS),
      });
    }
    const unchecked = gateNames.filter((each) => !commands.has(each));
    const verdict =
      gates.length === 0 ? 'none' : gates.every(({ status }) => status === 'succeeded') ? 'passed' : 'failed';
    const lines = gates.map(
      ({ name, status, output }) => `${name}: ${status}${output ? `\n${output.replace(/^/gm, '  ')}` : ''}`,
    );
    const uncheckedLines =
      unchecked.length > 0 ? [`These name no command, and are yours to judge: ${unchecked.join(', ')}.`] : [];
    return successResult([`Verdict: ${verdict}.`, ...lines, ...uncheckedLines].join('\n'), {
      verdict,
      gates,
      unchecked,
    });
  },
});
