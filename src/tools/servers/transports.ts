import {
  isJSONRPCRequest,
  type JSONRPCMessage,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { formatSize, MIB } from '../../policy/quantities.ts';
import { Allowance } from '../../rooms/call-counter.ts';
import { ByteWindow } from '../../wire/byte-window.ts';
import { describeRoomdError, type Exchange } from '../../wire/requester.ts';

const MAX_MESSAGE_BYTES = 16 * MIB;
const MESSAGES_A_MINUTE = 30_000;
const MAX_UNSENT = 256;
const TOO_LARGE = `it sent a message of over ${formatSize(MAX_MESSAGE_BYTES)}`;

/** An MCP transport over the stdin and stdout of a server that runs in a room. The server may be hostile. */
export class RoomTransport implements Transport {
  onclose?: () => void;
  onerror?: (error: Error) => void;
  onmessage?: (message: JSONRPCMessage) => void;
  /** Why the transport closed, or `undefined` while it is open. */
  ending: string | undefined;
  #sending: Promise<unknown> = Promise.resolve();
  #unsent = 0;

  constructor(private readonly exchange: Exchange<'serve'>) {}

  start(): Promise<void> {
    void this.#read()
      .then(() => this.exchange.reply)
      .then(
        ({ exitCode, complaints }) =>
          `it ended${exitCode === null ? '' : ` with exit code ${exitCode}`}. ${complaints.trim()}`,
        describeRoomdError,
      )
      .then((why) => {
        this.ending = why.trim();
        void this.close();
        this.onclose?.();
      });
    return Promise.resolve();
  }

  /** Sends messages one at a time, because a large message is split into several frames that must not interleave. */
  async send(message: JSONRPCMessage): Promise<void> {
    this.#unsent++;
    if (this.#unsent > MAX_UNSENT) this.exchange.cancel(new Error('it does not read what it is sent'));
    const sent = this.#sending.then(() =>
      this.exchange.sendContent(Buffer.from(`${JSON.stringify(message)}\n`)),
    );
    // A failed send means that the server has exited. `onclose` reports that, and `closeReason` says why.
    this.#sending = sent.catch(() => {}).finally(() => this.#unsent--);
    await this.#sending;
  }

  close(): Promise<void> {
    return Promise.resolve(this.exchange.cancel(new Error('it was stopped')));
  }

  /** Splits the server's output into lines and delivers each as a message, within the size and rate limits. */
  async #read(): Promise<void> {
    const allowance = new Allowance();
    // Chunks are copied rather than retained, so many tiny chunks use no more memory than their bytes.
    let line = new ByteWindow(MAX_MESSAGE_BYTES);
    const add = (bytes: Buffer) => {
      if (line.length + bytes.length > MAX_MESSAGE_BYTES) throw new Error(TOO_LARGE);
      line.push(bytes);
    };
    for await (let bytes of this.exchange.content()) {
      for (let end; (end = bytes.indexOf(0x0a)) >= 0; bytes = bytes.subarray(end + 1)) {
        add(bytes.subarray(0, end));
        this.#deliver(line.view().toString());
        line = new ByteWindow(MAX_MESSAGE_BYTES);
        const waitMs = allowance.book(performance.now(), MESSAGES_A_MINUTE, Infinity);
        await (waitMs > 0 ? sleep(waitMs) : nextTurn());
      }
      add(bytes);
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
function guardedFetch(origin: string, headers: Record<string, string>) {
  return async (first: string | URL, init: RequestInit = {}): Promise<Response> => {
    const all = new Headers(init.headers);
    for (const [name, value] of Object.entries(headers)) all.set(name, value);
    let url = new URL(first);
    for (let hops = 0; url.origin === origin && hops < 4; hops++) {
      const response = await fetch(url, { ...init, headers: all, redirect: 'manual' });
      const location =
        response.status >= 301 && response.status <= 308 ? response.headers.get('location') : null;
      if (location === null) return bounded(response);
      await response.body?.cancel();
      url = new URL(location, url);
    }
    throw new Error('it redirects to another origin, or too many times');
  };
}

/** Returns a response whose body fails if it exceeds the size limit. In an event stream, the limit is per event. */
function bounded(response: Response): Response {
  const isStream = response.headers.get('content-type')?.startsWith('text/event-stream');
  let length = 0;
  const counting = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, controller) {
      const ended = isStream && /\n\r?\n/.test(Buffer.from(chunk).toString('latin1'));
      length = (ended ? 0 : length) + chunk.length;
      if (length > MAX_MESSAGE_BYTES) throw new Error(TOO_LARGE);
      controller.enqueue(chunk);
    },
  });
  return response.body ? new Response(response.body.pipeThrough(counting), response) : response;
}

/** The JSON-RPC error code that the gateway uses internally when a response stream ends without a response. */
export const BROKEN_OFF = -31_999;

/** Fails a tool call whose response stream ends without a response. The SDK alone would leave the call waiting. */
class HttpTransport extends StreamableHTTPClientTransport {
  override send(...[message, options]: Parameters<StreamableHTTPClientTransport['send']>): Promise<void> {
    if (!isJSONRPCRequest(message) || message.method !== 'tools/call') return super.send(message, options);
    const error = { code: BROKEN_OFF, message: 'its response ended early.' };
    return super.send(message, {
      ...options,
      onRequestStreamEnd: () => this.onmessage?.({ jsonrpc: '2.0', id: message.id, error }),
    });
  }
}

export function remoteTransport(kind: 'http' | 'sse', url: URL, headers: Record<string, string>): Transport {
  const options = { fetch: guardedFetch(url.origin, headers) };
  return kind === 'http' ? new HttpTransport(url, options) : new SSEClientTransport(url, options);
}
