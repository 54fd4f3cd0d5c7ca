/** Implements MCP's tasks extension. A task is an operation: it has the same id and the same access rules. */
import type { CallToolResult } from '@modelcontextprotocol/server';
import {
  type DetailedTask,
  type TaskStore,
  TasksExtension,
  type TaskToolResult,
} from '@modelcontextprotocol/server/ext/tasks';
import { z } from 'zod';
import type { CallResult } from '../../calls/result.ts';
import { toProtocolError, toCallToolResult } from '../results.ts';
import type { Policy } from '../../policy/policy.ts';
import { formatResult } from './result-format.ts';

const POLL_INTERVAL_MS = 1000;

const operationSchema = z.object({ operationId: z.string(), startedAt: z.string(), durationMs: z.number() });

/** Calls a built-in operation tool for one operation, on behalf of the caller. */
export type OperationToolCaller = (
  tool: 'operation_status' | 'operation_cancel',
  operationId: string,
) => Promise<CallResult>;

function toTaskFields({ data }: CallResult, retentionMs: number) {
  const { operationId, startedAt, durationMs } = operationSchema.parse(data);
  const lastUpdatedAt = new Date(Date.parse(startedAt) + durationMs).toISOString();
  const times = {
    createdAt: startedAt,
    lastUpdatedAt,
    ttlMs: retentionMs + durationMs,
    pollIntervalMs: POLL_INTERVAL_MS,
  };
  return { taskId: operationId, statusMessage: data.message, ...times };
}

/** Returns the task handle that replaces a `running` result for a client that declared the tasks extension. */
export function toTaskHandle(result: CallResult, retentionMs: number): CallToolResult {
  const handle: TaskToolResult = {
    resultType: 'task',
    status: 'working',
    content: [],
    ...toTaskFields(result, retentionMs),
  };
  return handle;
}

export function createTasksExtension(
  callOperationTool: OperationToolCaller,
  retentionMs: number,
  resultFormat: Policy['resultFormat'],
): TasksExtension {
  const callIfExists = async (...args: Parameters<OperationToolCaller>) => {
    const result = await callOperationTool(...args);
    if (result.data.operationId !== undefined) return result;
    if (result.data.code === 'not_found') return undefined;
    throw toProtocolError(result);
  };
  const store: TaskStore = {
    create: () => Promise.reject(new Error('A task can only be created by starting an operation.')),
    async get(id): Promise<DetailedTask | undefined> {
      const result = await callIfExists('operation_status', id);
      if (!result) return undefined;
      const task = toTaskFields(result, retentionMs);
      if (result.data.status === 'running') return { ...task, status: 'working' };
      if (result.data.status === 'cancelled') return { ...task, status: 'cancelled' };
      // A failed command is a `completed` task, because MCP reserves `failed` for protocol errors.
      return { ...task, status: 'completed', result: formatResult(toCallToolResult(result), resultFormat) };
    },
    // Operations never ask for input, so an update only checks that the task exists.
    update: async (id) => (await callIfExists('operation_status', id)) !== undefined,
    cancel: async (id) => (await callIfExists('operation_cancel', id)) !== undefined,
  };
  return new TasksExtension(store);
}
