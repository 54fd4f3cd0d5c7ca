import type { ErrorRequestHandler } from 'express';
import { z } from 'zod';
import { Refusal, WarroomError } from '../errors.ts';
import { formatSize } from '../util/quantities.ts';
import type { Log } from '../telemetry/log.ts';

/** An error that a route throws to respond with `status`, `headers` and the JSON body `{ error: code, message }`. */
export class HttpError extends WarroomError {
  constructor(
    readonly status: number,
    code: string,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(code, message);
  }
}

const HTTP_STATUS_BY_CODE: Record<string, number> = {
  invalid_arguments: 400,
  path_not_allowed: 403,
  read_only: 403,
  permission_denied: 403,
  not_found: 404,
  edit_conflict: 409,
  workspace_lost: 410,
  quota_exceeded: 413,
  rate_limited: 429,
  room_starting: 503,
  internal_error: 500,
};

/** Converts a refusal or a failed tool result to an HTTP error. A code that is not listed above becomes 503. */
export function refusalToHttpError(refusal: {
  status?: string;
  code?: string;
  message?: string;
  retryAfterSeconds?: number;
}): HttpError {
  const { code = String(refusal.status), message = '', retryAfterSeconds: seconds } = refusal;
  const status = code === 'quota_exceeded' && seconds ? 429 : (HTTP_STATUS_BY_CODE[code] ?? 503);
  return new HttpError(status, code, message, seconds ? { 'Retry-After': String(seconds) } : {});
}

/** Validates a request's query or body. Throws a 400 error that lists the problems if it is invalid. */
export function parseRequestInput<T>(schema: z.ZodType<T>, input: unknown): T {
  const { data, error } = schema.safeParse(input ?? {});
  if (!error) return data;
  throw new HttpError(
    400,
    'invalid_arguments',
    error.issues.map(({ path, message }) => `${path.join('.')}: ${message}.`).join(' '),
  );
}

/** The shape of the errors that Express and its body parser raise for a bad request. */
const expressClientErrorSchema = z.object({
  status: z.int().min(400).max(499),
  type: z.string().optional(),
  limit: z.number().optional(),
});

/** Returns `undefined` if the error is unexpected, which indicates a bug in the gateway. */
function toHttpError(error: unknown): HttpError | undefined {
  if (error instanceof HttpError) return error;
  if (error instanceof Refusal) return refusalToHttpError(error);
  const { status, type, limit = 0 } = expressClientErrorSchema.safeParse(error).data ?? {};
  if (status === undefined) return undefined;
  if (type === 'entity.too.large') {
    const message = `The body is larger than ${formatSize(limit)}. Write a large file in parts, or upload it.`;
    return new HttpError(status, 'body_too_large', message);
  }
  if (type === 'entity.parse.failed')
    return new HttpError(status, 'parse_error', 'The body is not valid JSON.');
  return new HttpError(status, 'bad_request', 'The request’s URL or encoding is malformed.');
}

/** Creates the last middleware of an app, which turns a thrown error into a JSON response. */
export function createErrorHandler(log: Log): ErrorRequestHandler {
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- Express tells an error handler by its four parameters
  return (error: unknown, request, response, _next) => {
    const httpError = toHttpError(error);
    if (!httpError) log.error({ err: error }, 'a request failed in the gateway');
    // The response has already started, so destroy it. Otherwise the client would treat a partial body as complete.
    if (response.headersSent) return void response.destroy();
    const { status, code, message, headers } =
      httpError ?? new HttpError(500, 'internal_error', 'The gateway had an internal error.');
    response.status(status).set(headers);
    const isJsonRpcError = code === 'parse_error' && request.path.endsWith('/mcp');
    response.json(
      isJsonRpcError
        ? { jsonrpc: '2.0', id: null, error: { code: -32700, message } }
        : { error: code, message },
    );
  };
}
