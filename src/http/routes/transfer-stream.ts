import type { Request, Response } from 'express';
import { CancelledError } from '../../calls/result.ts';
import type { DownloadReceiver } from '../../tools/workspace/transfer-action-factory.ts';
import { abortOnDisconnect, writeWithBackpressure } from '../client-connection.ts';

/** A transfer occupies one of the tenant's slots, so it is aborted if no data moves for this long. */
const STALL_TIMEOUT_MS = 60_000;

/** Streams a file upload or download over one HTTP request, and aborts if the client disconnects or stalls. */
export class TransferStream {
  readonly #controller: AbortController;

  constructor(
    private readonly request: Request,
    private readonly response: Response,
  ) {
    this.#controller = abortOnDisconnect(response);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Yields the request's body. Throws `CancelledError` if the client aborts the upload. */
  async *readUpload(): AsyncGenerator<Buffer> {
    this.#watchForStall();
    try {
      // Keep the request open after an error, so that the client can receive the error response.
      // The cast is safe because the request has no encoding set, so its chunks are Buffers.
      yield* this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
    } catch {
      throw new CancelledError('The client aborted the upload.');
    }
    this.response.setTimeout(0);
  }

  /** Discards the rest of the request's body, because a client that is still sending would not read the response. */
  discardRestOfUpload(): void {
    this.request.removeAllListeners('readable').resume();
  }

  /** Returns a function that sends content to the client as an attachment. */
  createDownloadReceiver(contentType: string): DownloadReceiver {
    return (content, size) => {
      this.#watchForStall();
      this.response.set({ 'Content-Type': contentType, 'Content-Disposition': 'attachment' });
      if (size !== undefined) this.response.set('Content-Length', String(size));
      this.response.flushHeaders();
      return writeWithBackpressure(this.response, content, this.signal);
    };
  }

  #watchForStall(): void {
    this.response.setTimeout(STALL_TIMEOUT_MS, () => {
      this.#controller.abort(new CancelledError('The transfer was stalled for a minute.'));
      this.response.destroy();
    });
  }
}
