import {
  isJSONRPCRequest,
  type JSONRPCMessage,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { formatSize, MIB } from '../../util/quantities.ts';
import { RateLimiter } from '../../rooms/limits/call-counter.ts';
import { ByteWindow } from '../../wire/byte-window.ts';
import { describeRoomdError, type PendingRequest } from '../../wire/requester.ts';

const MAX_MESSAGE_BYTES = 16 * MIB;
const MAX_MESSAGES_PER_MINUTE = 30_000;
const MAX_UNSENT_MESSAGES = 256;
const TOO_LARGE_MESSAGE = `it sent a message of over ${formatSize(MAX_MESSAGE_BYTES)}`;

/** An MCP transport over the stdin and stdout of a server that runs in a room. The server may be hostile. */
export class RoomStdioTransport implements Transport {
  onclose?: () => void;
  onerror?: (error: Error) => void;
  onmessage?: (message: JSONRPCMessage) => void;
  /** Why the transport closed, or `undefined` while it is open. */
  closeReason: string | undefined;
  #sendQueue: Promise<unknown> = Promise.resolve();
  #unsentCount = 0;

  constructor(private readonly pending: PendingRequest<'serve'>) {}

  start(): Promise<void> {
    void this.#readMessages()
      .then(() => this.pending.reply)
      .then(
        ({ exitCode, complaints }) =>
          `it ended${exitCode === null ? '' : ` with exit code ${exitCode}`}. ${complaints.trim()}`,
        describeRoomdError,
      )
      .then((reason) => {
        this.closeReason = reason.trim();
        void this.close();
        this.onclose?.();
      });
    return Promise.resolve();
  }

  /** Sends messages one at a time, because a large message is split into several frames that must not interleave. */
  async send(message: JSONRPCMessage): Promise<void> {
    this.#unsentCount++;
    if (this.#unsentCount > MAX_UNSENT_MESSAGES)
      this.pending.cancel(new Error('it does not read what it is sent'));
    const sent = this.#sendQueue.then(() =>
      this.pending.sendContent(Buffer.from(`${JSON.stringify(message)}\n`)),
    );
    // A failed send means that the server has exited. `onclose` reports that, and `closeReason` says why.
    this.#sendQueue = sent.catch(() => {}).finally(() => this.#unsentCount--);
    await this.#sendQueue;
  }

  close(): Promise<void> {
    return Promise.resolve(this.pending.cancel(new Error('it was stopped')));
  }

  /** Splits the server's output into lines and delivers each as a message, within the size and rate limits. */
  async #readMessages(): Promise<void> {
    const rateLimiter = new RateLimiter();
    // Chunks are copied rather than retained, so many tiny chunks use no more memory than their bytes.
    let line = new ByteWindow(MAX_MESSAGE_BYTES);
    const appendToLine = (bytes: Buffer) => {
      if (line.length + bytes.length > MAX_MESSAGE_BYTES) throw new Error(TOO_LARGE_MESSAGE);
      line.push(bytes);
    };
    for await (let bytes of this.pending.content()) {
      for (let end; (end = bytes.indexOf(0x0a)) >= 0; bytes = bytes.subarray(end + 1)) {
        appendToLine(bytes.subarray(0, end));
        this.#deliver(line.view().toString());
        line = new ByteWindow(MAX_MESSAGE_BYTES);
        const waitMs = rateLimiter.reserve(performance.now(), MAX_MESSAGES_PER_MINUTE, Infinity);
        await (waitMs > 0 ? sleep(waitMs) : nextTurn());
      }
      appendToLine(bytes);
    }
  }

  #deliver(line: string): void {
    try {
      // The cast is safe because the MCP client validates each message against its schemas.
      if (line.startsWith('{')) this.onmessage?.(JSON.parse(line) as JSONRPCMessage);
    } catch {
      // Ignore the line. Many servers print other output besides MCP messages.
    }
  }
}

/**
 * Returns a `fetch` that adds `headers` and limits the size of each response message. It follows redirects only within
 * the server's origin, because the headers carry credentials.
 */
function createGuardedFetch(origin: string, headers: Record<string, string>) {
  return async (initialUrl: string | URL, init: RequestInit = {}): Promise<Response> => {
    const mergedHeaders = new Headers(init.headers);
    for (const [name, value] of Object.entries(headers)) mergedHeaders.set(name, value);
    let url = new URL(initialUrl);
    for (let redirects = 0; url.origin === origin && redirects < 4; redirects++) {
      const response = await fetch(url, { ...init, headers: mergedHeaders, redirect: 'manual' });
      const location =
        response.status >= 301 && response.status <= 308 ? response.headers.get('location') : null;
      if (location === null) return limitMessageSize(response);
      await response.body?.cancel();
      url = new URL(location, url);
    }
    throw new Error('it redirects to another origin, or too many times');
  };
}

/** Returns a response whose body fails if it exceeds the size limit. In an event stream, the limit is per event. */
function limitMessageSize(response: Response): Response {
  const isEventStream = response.headers.get('content-type')?.startsWith('text/event-stream');
  let length = 0;
  const sizeLimiter = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, controller) {
      const endsEvent = isEventStream && /\n\r?\n/.test(Buffer.from(chunk).toString('latin1'));
      length = (endsEvent ? 0 : length) + chunk.length;
      if (length > MAX_MESSAGE_BYTES) throw new Error(TOO_LARGE_MESSAGE);
      controller.enqueue(chunk);
    },
  });
  return response.body ? new Response(response.body.pipeThrough(sizeLimiter), response) : response;
}

/** The JSON-RPC error code that the gateway uses internally when a response stream ends without a response. */
export const RESPONSE_INTERRUPTED_CODE = -31_999;

/** Fails a tool call or listing whose stream ends without a response. The SDK alone would leave it waiting. */
class HttpTransport extends StreamableHTTPClientTransport {
  override send(...[message, options]: Parameters<StreamableHTTPClientTransport['send']>): Promise<void> {
    if (!isJSONRPCRequest(message) || !message.method.startsWith('tools/'))
      return super.send(message, options);
    const error = { code: RESPONSE_INTERRUPTED_CODE, message: 'its response ended early.' };
    return super.send(message, {
      ...options,
      onRequestStreamEnd: () => this.onmessage?.({ jsonrpc: '2.0', id: message.id, error }),
    });
  }
}

export function createRemoteTransport(
  kind: 'http' | 'sse',
  url: URL,
  headers: Record<string, string>,
): Transport {
  const options = { fetch: createGuardedFetch(url.origin, headers) };
  return kind === 'http' ? new HttpTransport(url, options) : new SSEClientTransport(url, options);
}
