import type { ErrorRequestHandler } from 'express';
import { z } from 'zod';
import { Refusal, WarroomError } from '../errors.ts';
import { formatSize } from '../policy/quantities.ts';
import type { Log } from '../telemetry/log.ts';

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

/** How Express and its body parser describe a bad request. */
const clientError = z.object({
  status: z.int().min(400).max(499),
  type: z.string().optional(),
  limit: z.number().optional(),
});

function asHttpError(error: unknown): HttpError | undefined {
  if (error instanceof HttpError) return error;
  if (error instanceof Refusal) return new HttpError(503, error.code, error.message, { 'Retry-After': '5' });
  const { status, type, limit = 0 } = clientError.safeParse(error).data ?? {};
  if (status === undefined) return undefined;
  if (type === 'entity.too.large') {
    const message = `The body is larger than ${formatSize(limit)}. Write a large file in parts, or upload it.`;
    return new HttpError(status, 'body_too_large', message);
  }
  if (type === 'entity.parse.failed')
    return new HttpError(status, 'parse_error', 'The body is not valid JSON.');
  return new HttpError(status, 'bad_request', 'The request’s URL or encoding is malformed.');
}

export function answerErrors(log: Log): ErrorRequestHandler {
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- Express tells an error handler by its four parameters
  return (error: unknown, request, response, _next) => {
    const known = asHttpError(error);
    if (!known) log.error({ err: error }, 'a request failed in the gateway');
    // A body that has begun can only be broken off, so that the client does not take it for whole.
    if (response.headersSent) return void response.destroy();
    const { status, code, message, headers } =
      known ?? new HttpError(500, 'internal_error', 'The gateway met a fault of its own.');
    response.status(status).set(headers);
    const inProtocol = code === 'parse_error' && request.path.endsWith('/mcp');
    response.json(
      inProtocol ? { jsonrpc: '2.0', id: null, error: { code: -32700, message } } : { error: code, message },
    );
  };
}
