import { z } from 'zod';
import type { OperationHandle, OperationLookup } from '../../calls/operations/operation-lookup.ts';
import { CANCEL_WAIT_MS } from '../../calls/operations/operation.ts';
import { type CallResult, OPERATION_FIELDS, operationToResult } from '../../calls/result.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { settlesWithin } from '../../util/async.ts';
import { tryParseJson } from '../../util/json-values.ts';
import { defineBuiltInTool, DESTRUCTIVE_HINTS, READ_ONLY_HINTS, successResult } from '../define-tool.ts';

/** No id begins with a bracket, so a string that does is a list that was sent as JSON text. */
const parseIdList = (value: unknown) =>
  typeof value === 'string' && value.trimStart().startsWith('[') ? (tryParseJson(value) ?? value) : value;

/** The description is on an alternative, because Gemini refuses a schema that has other keywords beside `anyOf`. */
const operationIdsSchema = (description: string) =>
  z
    .preprocess(
      parseIdList,
      z.union(
        [z.string().describe(description), z.array(z.string()).min(1).max(64).describe('Several ids.')],
        'must be one id, or a list of up to 64',
      ),
    )
    .optional();
type OperationIds = string | string[] | undefined;
const outputFields = {
  ...OPERATION_FIELDS,
  operations: { type: 'array', items: { type: 'object', properties: OPERATION_FIELDS } },
};

/** Lists the room's operations without their output, so that the result stays short. */
function summarizeOperations(handles: OperationHandle[]): CallResult {
  const operations = handles.map((operation) => ({
    ...operation.result(),
    stdout: undefined,
    stderr: undefined,
    alerts: undefined,
  }));
  const lines = operations.map(
    (operation) =>
      `${operation.operationId} ${operation.tool} ${operation.status}, ${operation.durationMs} ms, from ${operation.startedAt}`,
  );
  return successResult(lines.join('\n') || '[The room has no operations.]', { operations });
}

export function createOperationTools(lookup: OperationLookup) {
  const selectOperations = async (requestedIds: OperationIds, { caller }: ActionContext) =>
    requestedIds === undefined
      ? lookup.listRunning(caller)
      : Promise.all([...new Set([requestedIds].flat())].map((id) => lookup.find(caller, id)));
  /** Builds the tool's result. An operation's image or file is included only if `operationId` was a single id. */
  const buildResult = async (requestedIds: OperationIds, handles: OperationHandle[]): Promise<CallResult> => {
    if (typeof requestedIds === 'string' && handles[0])
      return lookup.toCallResult(handles[0], handles[0].result());
    const results = handles.map((each) => operationToResult(each.result()));
    const text = results
      .map(({ data, text }) => `## ${data.operationId} (${data.tool}): ${data.status}\n${text}`)
      .join('\n');
    return successResult(text || '[No operation is running.]', {
      operations: results.map(({ data }) => data),
    });
  };
  const getEndPromises = (handles: OperationHandle[]) =>
    handles.map(({ live }) => live?.ended ?? Promise.resolve());

  const statusTool = defineBuiltInTool({
    description:
      'Show the status of operations, with their output so far. Without an id, list the room’s operations.',
    input: { operationId: operationIdsSchema('One id, or several.') },
    output: outputFields,
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    run: async ({ operationId }, context) =>
      operationId === undefined
        ? summarizeOperations(await lookup.list(context.caller))
        : buildResult(operationId, await selectOperations(operationId, context)),
  });

  const waitTool = defineBuiltInTool({
    description:
      'Wait for operations to end, and return their results. If one is still running, you can wait for it again.',
    input: {
      operationId: operationIdsSchema('One id, or several. Defaults to all running operations in the room.'),
      timeoutSeconds: z
        .number()
        .min(0)
        .max(3600)
        .default(25)
        .describe('How long to wait. The operations keep running after the timeout.'),
      until: z.enum(['all', 'any']).default('all'),
    },
    output: outputFields,
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    async run({ operationId, timeoutSeconds, until }, context) {
      const handles = await selectOperations(operationId, context);
      for (const { live } of handles) if (live) context.progress.watch(live, 'now');
      const ended =
        until === 'any' && handles.length > 0
          ? Promise.race(getEndPromises(handles))
          : Promise.all(getEndPromises(handles));
      await settlesWithin(ended, timeoutSeconds * 1000, context.signal, context.stopping);
      context.signal.throwIfAborted();
      return buildResult(operationId, handles);
    },
  });

  const cancelTool = defineBuiltInTool({
    description: 'Stop operations, with every process that they started.',
    input: {
      operationId: operationIdsSchema('One id, or several. Defaults to all running operations in the room.'),
    },
    output: outputFields,
    annotations: { ...DESTRUCTIVE_HINTS, idempotentHint: true },
    callClass: 'control',
    async run({ operationId }, context) {
      const handles = await selectOperations(operationId, context);
      for (const { live } of handles) live?.cancel();
      await settlesWithin(
        Promise.all(getEndPromises(handles)),
        CANCEL_WAIT_MS,
        context.signal,
        context.stopping,
      );
      return buildResult(operationId, handles);
    },
  });

  return { operation_status: statusTool, operation_wait: waitTool, operation_cancel: cancelTool };
}
