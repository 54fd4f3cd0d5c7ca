import type { ServerResponse } from 'node:http';

const STREAM_AFTER_MS = 1000;
const KEEP_ALIVE_INTERVAL_MS = 15_000;

/**
 * Writes the response to one MCP request. The response is plain JSON if the result is ready within a second and no
 * notification precedes it. Otherwise it is an SSE stream, with keep-alive comments for proxies and clients that
 * time out on an idle connection.
 */
export class McpResponse {
  #keepAliveTimer: NodeJS.Timeout;

  constructor(private readonly response: ServerResponse) {
    this.#keepAliveTimer = setTimeout(() => this.keepAlive(), STREAM_AFTER_MS);
  }

  /** Sends a JSON-RPC notification, which switches the response to SSE. */
  notify(notification: object): void {
    this.#writeSse(formatSseEvent({ jsonrpc: '2.0', ...notification }));
  }

  /** Waits for the JSON-RPC result, sends it, and ends the response. */
  async finish(result: Promise<object>): Promise<void> {
    const { response } = this;
    const message = await result.finally(() => clearTimeout(this.#keepAliveTimer));
    if (response.headersSent) return void response.end(formatSseEvent(message));
    const body = JSON.stringify(message);
    response
      .writeHead(200, { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(body) })
      .end(body);
  }

  /** Ends a stream that carries only notifications. */
  end(): void {
    clearTimeout(this.#keepAliveTimer);
    this.response.end();
  }

  /** Switches the response to SSE, and sends a keep-alive comment immediately and then periodically. */
  keepAlive(): void {
    clearTimeout(this.#keepAliveTimer);
    this.#writeSse(': keep-alive\n\n');
    this.#keepAliveTimer = setTimeout(() => this.keepAlive(), KEEP_ALIVE_INTERVAL_MS);
  }

  #writeSse(text: string): void {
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

function formatSseEvent(message: object): string {
  return `event: message\ndata: ${JSON.stringify(message)}\n\n`;
}
