import type { Request, Response } from 'express';
import { Cancelled } from '../calls/result.ts';
import type { Receiver } from '../tools/transfers.ts';
import { clientGone, writeBody } from './client-gone.ts';

/** A transfer holds one of the tenant's slots, so one that moves nothing for this long is ended. */
const STALL_MS = 60_000;

/** The bodies of one request and its response, as streams that end when the client goes or stalls. */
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

  async *upload(): AsyncGenerator<Buffer> {
    this.#watchForStall();
    try {
      // The request stays open after an error, so that the client can be told of it. Its chunks are bytes.
      yield* this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
    } catch {
      throw new Cancelled('The client broke the upload off.');
    }
    this.response.setTimeout(0);
  }

  /** A client that is still sending would not see the answer. */
  dropRestOfUpload(): void {
    this.request.removeAllListeners('readable').resume();
  }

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
      this.#gone.abort(new Cancelled('The transfer moved nothing for a minute.'));
      this.response.destroy();
    });
  }
}
