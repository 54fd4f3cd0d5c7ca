import { Refusal } from '../errors.ts';
import type { AlertRule, JsonSchema, OutputFormat } from '../policy/policy.ts';
import { ContainerGoneError } from '../rooms/containers/container-gone-error.ts';
import { RequestError, type StreamName } from '../wire/requests.ts';
import { type Status, STATUSES } from './statuses.ts';

/** The `_meta` key that marks a result as an upstream server's. Such a result has none of Warroom's fields. */
export const UPSTREAM_RESULT_META_KEY = 'warroom/relayed';

/** The `_meta` key with which a request asks for `structuredContent`, even if the policy has text-only results. */
export const STRUCTURED_RESULT_META_KEY = 'warroom/structured';

/** The status of a call or an operation, with the details that explain it. */
export type Outcome = {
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

export type OperationResult = Outcome & {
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
  output?: OutputFormat;
  json?: unknown;
  /** True if the command overwrote some of its output, which `stdout` and `stderr` then leave out. */
  redrawn?: boolean;
  /** The advice in the result's text. It is repeated here because some clients show the model only the data. */
  notes?: string[];
  /** The result's content blocks without their binary data, for the same reason. */
  blocks?: object[];
};

export type ContentBlock =
  | { type: 'text'; text: string }
  | { type: 'image' | 'audio'; mimeType: string; data: string }
  | {
      type: 'resource';
      resource: { uri: string; mimeType?: string } & ({ text: string } | { blob: string });
    };

/** The result of a tool call: `text` for the model, and `data` for programs. */
export interface CallResult<Data = Record<string, unknown>> {
  text: string;
  data: Outcome & Data;
  contentBlocks?: ContentBlock[];
  /** An upstream server's result, which is passed on unchanged. */
  upstreamResult?: { content: unknown[]; structuredContent?: unknown; isError: boolean };
}

export function isErrorOutcome({ status }: Outcome): boolean {
  return status !== 'succeeded' && status !== 'running';
}

/** The reason with which a cancelled call's signal aborts. */
export class CancelledError extends Error {}

/** Returns the outcome for an expected error, or `undefined` if the error is a bug in the gateway. */
export function errorToOutcome(error: unknown): Outcome | undefined {
  if (error instanceof CancelledError) return { status: 'cancelled', message: error.message };
  if (error instanceof ContainerGoneError) return { status: error.status, message: error.message };
  if (error instanceof RequestError) return { status: 'refused', code: error.code, message: error.message };
  if (!(error instanceof Refusal)) return undefined;
  return {
    status: 'refused',
    code: error.code,
    message: error.message,
    retryAfterSeconds: error.retryAfterSeconds,
  };
}

export const INTERNAL_ERROR: Outcome = {
  status: 'lost',
  code: 'internal_error',
  message:
    'The gateway had an internal error, which is in its log. Check the call’s effect before you repeat it.',
};

/** Builds the result of a call that ended without an operation. It has the same fields as an operation's result. */
export function outcomeToResult(outcome: Outcome, durationMs: number): CallResult {
  const data = {
    exitCode: null,
    signal: null,
    stdout: '',
    stderr: '',
    truncated: false,
    ...outcome,
    durationMs,
  };
  return { text: formatStatusLine(outcome), data };
}

function formatStatusLine({ status, code, message, exitCode, signal }: Outcome): string {
  const detail = code ?? signal ?? (typeof exitCode === 'number' ? `exit code ${exitCode}` : undefined);
  return `${status}${detail ? ` (${detail})` : ''}${message ? `: ${message}` : ''}`;
}

export function operationToResult(result: OperationResult): CallResult<OperationResult> {
  const { status, stdout, stderr, operationId, alerts = [], hints = [] } = result;
  const notes = alerts.map(({ level, line }) => `[alert, ${level}] ${line}`);
  if (status !== 'succeeded' || (result.output && result.message) || (stdout === '' && stderr === ''))
    notes.push(`[${formatStatusLine(result)}]`);
  notes.push(...hints.map((hint) => `[hint] ${hint}`));
  const advice = [
    status === 'running' && `Use operation_wait or operation_cancel with operationId ${operationId}.`,
    result.truncated && `operation_output gives more, with operationId ${operationId}.`,
  ].filter((note) => typeof note === 'string');
  notes.push(...advice.map((note) => `[${note}]`));
  const sections = [stdout, stderr && `[stderr]\n${stderr}`, ...notes].filter((section) => section !== '');
  const text = sections
    .map((section, index) =>
      section.endsWith('\n') || index === sections.length - 1 ? section : `${section}\n`,
    )
    .join('');
  // The notes come first in the data, so that they survive if a client cuts off a long result.
  return { text, data: advice.length > 0 ? { notes: advice, ...result } : result };
}

const string = { type: 'string' };
const integer = { type: 'integer' };

/** Returns the JSON Schema of a tool's result: the outcome's fields plus `properties`, which a refusal omits. */
export function buildOutputSchema(properties: Record<string, JsonSchema>): JsonSchema {
  const outcomeFields = {
    status: { type: 'string', enum: STATUSES },
    code: string,
    message: string,
    retryAfterSeconds: integer,
    notes: { type: 'array', items: string },
  };
  return { type: 'object', properties: { ...outcomeFields, ...properties }, required: ['status'] };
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
  redrawn: { type: 'boolean' },
  blocks: { type: 'array' },
  hints: { type: 'array', items: string },
  output: { type: 'object' },
  json: { description: 'The output, parsed, where the tool gives JSON.' },
};
