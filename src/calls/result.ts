import { Refusal } from '../errors.ts';
import type { AlertRule, JsonSchema, Output } from '../policy/policy.ts';
import { ContainerGone } from '../rooms/container-gone.ts';
import { RequestError, type StreamName } from '../wire/requests.ts';
import { type Status, STATUSES } from './statuses.ts';

/** The `_meta` key that marks a result as an upstream server's. Such a result has none of Warroom's fields. */
export const RELAYED = 'warroom/relayed';

/** The status of a call or an operation, with the details that explain it. */
export type Verdict = {
  status: Status;
  exitCode?: number | null;
  signal?: string | null;
  code?: string;
  message?: string;
  retryAfterSeconds?: number;
  durationMs?: number;
  /** For a tool with several steps, the step that failed, counted from 1. */
  step?: number;
};

export type Alert = { level: AlertRule['level']; stream: StreamName; line: string };

export type OperationResult = Verdict & {
  operationId: string;
  tool: string;
  startedAt: string;
  stdout: string;
  stderr: string;
  truncated: boolean;
  durationMs: number;
  stdoutBytes: number;
  stderrBytes: number;
  alerts?: Alert[];
  alertCount?: number;
  hints?: string[];
  output?: Output;
  json?: unknown;
};

export type Attachment =
  | { type: 'text'; text: string }
  | { type: 'image' | 'audio'; mimeType: string; data: string }
  | {
      type: 'resource';
      resource: { uri: string; mimeType?: string } & ({ text: string } | { blob: string });
    };

/** The result of a tool call: `text` for the model, and `data` for programs. */
export interface CallResult<Data = Record<string, unknown>> {
  text: string;
  data: Verdict & Data;
  attachments?: Attachment[];
  /** An upstream server's result, which is passed on unchanged. */
  foreign?: { content: unknown[]; structuredContent?: unknown; isError: boolean };
}

export function isError({ status }: Verdict): boolean {
  return status !== 'succeeded' && status !== 'running';
}

/** The reason with which a cancelled call's signal aborts. */
export class Cancelled extends Error {}

/** Returns the outcome for an expected error, or `undefined` if the error is a bug in the gateway. */
export function verdictOfError(error: unknown): Verdict | undefined {
  if (error instanceof Cancelled) return { status: 'cancelled', message: error.message };
  if (error instanceof ContainerGone) return { status: error.status, message: error.message };
  if (error instanceof RequestError) return { status: 'refused', code: error.code, message: error.message };
  if (!(error instanceof Refusal)) return undefined;
  return {
    status: 'refused',
    code: error.code,
    message: error.message,
    retryAfterSeconds: error.retryAfterSeconds,
  };
}

export const INTERNAL_ERROR: Verdict = {
  status: 'lost',
  code: 'internal_error',
  message:
    'The gateway had an internal error, which is in its log. Check the call’s effect before you repeat it.',
};

/** Builds the result of a call that ended without an operation. It has the same fields as an operation's result. */
export function resultOfVerdict(verdict: Verdict, durationMs: number): CallResult {
  const data = {
    exitCode: null,
    signal: null,
    stdout: '',
    stderr: '',
    truncated: false,
    ...verdict,
    durationMs,
  };
  return { text: headline(verdict), data };
}

function headline({ status, code, message, exitCode, signal }: Verdict): string {
  const detail = code ?? signal ?? (typeof exitCode === 'number' ? `exit code ${exitCode}` : undefined);
  return `${status}${detail ? ` (${detail})` : ''}${message ? `: ${message}` : ''}`;
}

export function resultOfOperation(result: OperationResult): CallResult<OperationResult> {
  const { status, stdout, stderr, operationId, alerts = [], hints = [] } = result;
  const notes = alerts.map(({ level, line }) => `[alert, ${level}] ${line}`);
  if (status !== 'succeeded' || (result.output && result.message) || (stdout === '' && stderr === ''))
    notes.push(`[${headline(result)}]`);
  notes.push(...hints.map((hint) => `[hint] ${hint}`));
  if (status === 'running')
    notes.push(`[Use operation_wait or operation_cancel with operationId ${operationId}.]`);
  if (result.truncated) notes.push(`[operation_output gives more, with operationId ${operationId}.]`);
  const parts = [stdout, stderr && `[stderr]\n${stderr}`, ...notes].filter((part) => part !== '');
  const text = parts
    .map((part, index) => (part.endsWith('\n') || index === parts.length - 1 ? part : `${part}\n`))
    .join('');
  return { text, data: result };
}

const string = { type: 'string' };
const integer = { type: 'integer' };

/** Returns the JSON Schema of a tool's result: the outcome's fields plus `properties`, which a refusal omits. */
export function outputSchema(properties: Record<string, JsonSchema>): JsonSchema {
  const verdict = {
    status: { type: 'string', enum: STATUSES },
    code: string,
    message: string,
    retryAfterSeconds: integer,
  };
  return { type: 'object', properties: { ...verdict, ...properties }, required: ['status'] };
}

export const OPERATION_FIELDS: Record<string, JsonSchema> = {
  operationId: string,
  tool: string,
  startedAt: string,
  exitCode: { type: ['integer', 'null'] },
  signal: { type: ['string', 'null'] },
  stdout: string,
  stderr: string,
  truncated: { type: 'boolean' },
  durationMs: { type: 'number' },
  stdoutBytes: integer,
  stderrBytes: integer,
  alerts: {
    type: 'array',
    items: { type: 'object', properties: { level: string, stream: string, line: string } },
  },
  alertCount: integer,
  step: integer,
  hints: { type: 'array', items: string },
  output: { type: 'object' },
  json: { description: 'The output, parsed, where the tool gives JSON.' },
};
