import type { ServerResponse } from 'node:http';
import { CancelledError } from '../calls/result.ts';

/** Returns a controller that aborts if the client disconnects before the response is complete. */
export function abortOnDisconnect(response: ServerResponse): AbortController {
  const controller = new AbortController();
  const abort = () => {
    if (!response.writableFinished) controller.abort(new CancelledError('The client closed the connection.'));
  };
  if (response.closed) abort();
  else response.once('close', abort);
  return controller;
}

/** Writes a body no faster than the client reads it. Throws the signal's reason if the signal aborts. */
export async function writeWithBackpressure(
  response: ServerResponse,
  body: AsyncIterable<unknown>,
  signal: AbortSignal,
): Promise<void> {
  for await (const chunk of body) {
    signal.throwIfAborted();
    if (response.write(chunk)) continue;
    await new Promise<void>((resolve) => {
      const done = () => {
        response.off('drain', done);
        signal.removeEventListener('abort', done);
        resolve();
      };
      response.on('drain', done);
      signal.addEventListener('abort', done);
    });
  }
}
