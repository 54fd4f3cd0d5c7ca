import { z } from 'zod';
import type { Found, OperationLookup } from '../calls/operation-lookup.ts';
import { CANCEL_WAIT_MS } from '../calls/operation.ts';
import { type CallResult, OPERATION_FIELDS, resultOfOperation } from '../calls/result.ts';
import type { ActionContext } from '../calls/tool.ts';
import { settlesWithin } from '../waiting.ts';
import { builtIn, CHANGES, READS, succeeded } from './built-in.ts';

const ids = z
  .union([z.string(), z.array(z.string()).min(1).max(64)], 'must be one id, or a list of up to 64')
  .optional();
const output = {
  ...OPERATION_FIELDS,
  operations: { type: 'array', items: { type: 'object', properties: OPERATION_FIELDS } },
};

/** Lists the room's operations without their output, so that the result stays short. */
function overview(found: Found[]): CallResult {
  const operations = found.map((each) => ({
    ...each.result(),
    stdout: undefined,
    stderr: undefined,
    alerts: undefined,
  }));
  const lines = operations.map(
    (each) =>
      `${each.operationId} ${each.tool} ${each.status}, ${each.durationMs} ms, from ${each.startedAt}`,
  );
  return succeeded(lines.join('\n') || '[The room has no operations.]', { operations });
}

export function operationTools(lookup: OperationLookup) {
  const select = async (asked: z.output<typeof ids>, { caller }: ActionContext) =>
    asked === undefined
      ? lookup.running(caller)
      : Promise.all([...new Set([asked].flat())].map((id) => lookup.find(caller, id)));
  /** Builds the tool's result. An operation's image or file is included only if `operationId` was a single id. */
  const answer = async (asked: z.output<typeof ids>, found: Found[]): Promise<CallResult> => {
    if (typeof asked === 'string' && found[0]) return lookup.present(found[0], found[0].result());
    const results = found.map((each) => resultOfOperation(each.result()));
    const text = results
      .map(({ data, text }) => `## ${data.operationId} (${data.tool}): ${data.status}\n${text}`)
      .join('\n');
    return succeeded(text || '[No operation is running.]', { operations: results.map(({ data }) => data) });
  };
  const endings = (found: Found[]) => found.map(({ live }) => live?.ended ?? Promise.resolve());

  const status = builtIn({
    description:
      'Show the status of operations, with their output so far. Without an id, list the room’s operations.',
    input: { operationId: ids.describe('One id, or several.') },
    output,
    annotations: READS,
    lane: 'control',
    run: async ({ operationId }, context) =>
      operationId === undefined
        ? overview(await lookup.list(context.caller))
        : answer(operationId, await select(operationId, context)),
  });

  const wait = builtIn({
    description:
      'Wait for operations to end, and return their results. If one is still running, you can wait for it again.',
    input: {
      operationId: ids.describe('One id, or several. Defaults to all running operations in the room.'),
      timeoutSeconds: z
        .number()
        .min(0)
        .max(3600)
        .default(25)
        .describe('How long to wait. The operations keep running after the timeout.'),
      until: z.enum(['all', 'any']).default('all'),
    },
    output,
    annotations: READS,
    lane: 'control',
    async run({ operationId, timeoutSeconds, until }, context) {
      const found = await select(operationId, context);
      for (const { live } of found) if (live) context.progress.watch(live, 'now');
      const ended =
        until === 'any' && found.length > 0 ? Promise.race(endings(found)) : Promise.all(endings(found));
      await settlesWithin(ended, timeoutSeconds * 1000, context.signal, context.stopping);
      context.signal.throwIfAborted();
      return answer(operationId, found);
    },
  });

  const cancel = builtIn({
    description: 'Stop operations, with every process that they started.',
    input: {
      operationId: ids.describe('One id, or several. Defaults to all running operations in the room.'),
    },
    output,
    annotations: { ...CHANGES, idempotentHint: true },
    lane: 'control',
    async run({ operationId }, context) {
      const found = await select(operationId, context);
      for (const { live } of found) live?.cancel();
      await settlesWithin(Promise.all(endings(found)), CANCEL_WAIT_MS, context.signal, context.stopping);
      return answer(operationId, found);
    },
  });

  return { operation_status: status, operation_wait: wait, operation_cancel: cancel };
}
