import {
  isJSONRPCRequest,
  type JSONRPCMessage,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../errors.ts';
import { formatSize, MIB } from '../../policy/quantities.ts';
import { Allowance } from '../../rooms/call-counter.ts';
import { ByteWindow } from '../../wire/byte-window.ts';
import type { Exchange } from '../../wire/requester.ts';

const MAX_MESSAGE_BYTES = 16 * MIB;
const MESSAGES_A_MINUTE = 30_000;
const MAX_UNSENT = 256;
const TOO_LARGE = `it sent a message of over ${formatSize(MAX_MESSAGE_BYTES)}`;

/** MCP over the standard streams of a program in a room, which may be hostile. */
export class RoomTransport implements Transport {
  onclose?: () => void;
  onerror?: (error: Error) => void;
  onmessage?: (message: JSONRPCMessage) => void;
  /** Why it ended. */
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
        messageOf,
      )
      .then((why) => {
        this.ending = why.trim();
        void this.close();
        this.onclose?.();
      });
    return Promise.resolve();
  }

  /** In turn, since a large message goes as several items. */
  async send(message: JSONRPCMessage): Promise<void> {
    if (++this.#unsent > MAX_UNSENT) this.exchange.cancel(new Error('it does not read what it is sent'));
    const sent = this.#sending.then(() =>
      this.exchange.sendContent(Buffer.from(`${JSON.stringify(message)}\n`)),
    );
    // Where this fails the server has ended, which `onclose` reports with the reason.
    await (this.#sending = sent.catch(() => {}).finally(() => this.#unsent--));
  }

  close(): Promise<void> {
    return Promise.resolve(this.exchange.cancel(new Error('it was stopped')));
  }

  async #read(): Promise<void> {
    const allowance = new Allowance();
    // Chunks are copied and not held, so many tiny ones cost no more than their bytes.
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
      // The cast is checked by the client, which sorts messages by their schemas.
      if (line.startsWith('{')) this.onmessage?.(JSON.parse(line) as JSONRPCMessage);
    } catch {
      // Many servers print other things too.
    }
  }
}

/** Follows redirects only within the server's origin, since the credentials go along, and bounds each line of an answer. */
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
    throw new Error('it redirects to another origin, or without end');
  };
}

function bounded(response: Response): Response {
  const isStream = response.headers.get('content-type')?.startsWith('text/event-stream');
  let length = 0;
  const counting = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, controller) {
      const ended = isStream && /\n\r?\n/.test(Buffer.from(chunk).toString('latin1'));
      if ((length = (ended ? 0 : length) + chunk.length) > MAX_MESSAGE_BYTES) throw new Error(TOO_LARGE);
      controller.enqueue(chunk);
    },
  });
  return response.body ? new Response(response.body.pipeThrough(counting), response) : response;
}

/** Of the error that stands for an answer which can no longer come. */
export const BROKEN_OFF = -31_999;

/** The SDK would leave a request waiting whose stream has ended without an answer. */
class HttpTransport extends StreamableHTTPClientTransport {
  override send(...[message, options]: Parameters<StreamableHTTPClientTransport['send']>): Promise<void> {
    if (!isJSONRPCRequest(message) || message.method !== 'tools/call') return super.send(message, options);
    const error = { code: BROKEN_OFF, message: 'its answer broke off.' };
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
