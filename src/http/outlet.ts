import type { ServerResponse } from 'node:http';

const STREAM_AFTER_MS = 1000;
const KEEP_ALIVE_MS = 15_000;

/**
 * The response to one MCP request. It is plain JSON where the answer comes soon and alone. Otherwise it
 * becomes a stream of events, which is kept alive for proxies and clients that give up on silence.
 */
export class Outlet {
  #timer: NodeJS.Timeout;

  constructor(private readonly response: ServerResponse) {
    this.#timer = setTimeout(() => this.keepAlive(), STREAM_AFTER_MS);
  }

  notify(notification: object): void {
    this.#stream(eventOf({ jsonrpc: '2.0', ...notification }));
  }

  /** Ends the response with the answer, once that is there. */
  async finish(answer: Promise<object>): Promise<void> {
    const { response } = this;
    const message = await answer.finally(() => clearTimeout(this.#timer));
    if (response.headersSent) return void response.end(eventOf(message));
    const body = JSON.stringify(message);
    response
      .writeHead(200, { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(body) })
      .end(body);
  }

  /** For a stream that has no answer. */
  end(): void {
    clearTimeout(this.#timer);
    this.response.end();
  }

  keepAlive(): void {
    clearTimeout(this.#timer);
    this.#stream(': keep-alive\n\n');
    this.#timer = setTimeout(() => this.keepAlive(), KEEP_ALIVE_MS);
  }

  #stream(text: string): void {
    const { response } = this;
    if (!response.headersSent) {
      response.writeHead(200, {
        'Content-Type': 'text/event-stream',
        'Cache-Control': 'no-cache, no-transform',
        'X-Accel-Buffering': 'no',
      });
    }
    response.write(text);
  }
}

function eventOf(message: object): string {
  return `event: message\ndata: ${JSON.stringify(message)}\n\n`;
}
