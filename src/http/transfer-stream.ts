import type { Request, Response } from 'express';
import { Cancelled } from '../calls/result.ts';
import type { Receiver } from '../tools/transfers.ts';
import { clientGone, writeBody } from './client-gone.ts';

/** A transfer occupies one of the tenant's slots, so it is aborted if no data moves for this long. */
const STALL_MS = 60_000;

/** Streams a file upload or download over one HTTP request, and aborts if the client disconnects or stalls. */
export class TransferStream {
  readonly #gone: AbortController;

  constructor(
    private readonly request: Request,
    private readonly response: Response,
  ) {
    this.#gone = clientGone(response);
  }

  get signal(): AbortSignal {
    return this.#gone.signal;
  }

  /** Yields the request's body. Throws `Cancelled` if the client aborts the upload. */
  async *upload(): AsyncGenerator<Buffer> {
    this.#watchForStall();
    try {
      // Keep the request open after an error, so that the client can receive the error response.
      // The cast is safe because the request has no encoding set, so its chunks are Buffers.
      yield* this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
    } catch {
      throw new Cancelled('The client aborted the upload.');
    }
    this.response.setTimeout(0);
  }

  /** Discards the rest of the request's body, because a client that is still sending would not read the response. */
  dropRestOfUpload(): void {
    this.request.removeAllListeners('readable').resume();
  }

  /** Returns a function that sends content to the client as an attachment. */
  download(type: string): Receiver {
    return (content, size) => {
      this.#watchForStall();
      this.response.set({ 'Content-Type': type, 'Content-Disposition': 'attachment' });
      if (size !== undefined) this.response.set('Content-Length', String(size));
      this.response.flushHeaders();
      return writeBody(this.response, content, this.signal);
    };
  }

  #watchForStall(): void {
    this.response.setTimeout(STALL_MS, () => {
      this.#gone.abort(new Cancelled('The transfer was stalled for a minute.'));
      this.response.destroy();
    });
  }
}
