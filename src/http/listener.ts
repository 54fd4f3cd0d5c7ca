import { once } from 'node:events';
import { createServer, IncomingMessage, type RequestListener, type Server, ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { isIPv6 } from 'node:net';
import type { Express } from 'express';
import { codeOf, messageOf, WarroomError } from '../errors.ts';
import { pskServerOptions } from '../wire/psk.ts';

/** Longer than the idle time of common load balancers, which must be the ones to close first. */
const KEEP_ALIVE_MS = 75_000;
/** An upload may be large and slow. A stalled one is ended much sooner, by its route. */
const REQUEST_MS = 6 * 3_600_000;

/** An HTTP server that can take its port before it has anything to serve, and can drain. */
export class Listener {
  readonly #server: Server;
  readonly #open = new Set<ServerResponse>();
  #draining = false;
  #app: RequestListener = (_, response) => response.writeHead(503, { 'Retry-After': '1' }).end();

  /**
   * Express changes the prototype of each request and response to its own, after which V8 no longer optimises
   * what touches them. Made from these classes, they have that prototype already.
   */
  readonly #classes = {
    IncomingMessage: class extends IncomingMessage {},
    ServerResponse: class extends ServerResponse<IncomingMessage> {},
  };

  private constructor(private readonly key: Buffer | undefined) {
    const timeouts = { keepAliveTimeout: KEEP_ALIVE_MS, requestTimeout: REQUEST_MS, headersTimeout: 60_000 };
    const options = { ...timeouts, ...this.#classes };
    const handle: RequestListener = (request, response) => {
      this.#open.add(response);
      response.once('close', () => this.#open.delete(response));
      if (this.#draining) response.shouldKeepAlive = false;
      this.#app(request, response);
    };
    // Among replicas it is the app that says whether a body should be sent.
    this.#server = key
      ? createSecureServer({ ...options, ...pskServerOptions(key), noDelay: true }, handle).on(
          'checkContinue',
          handle,
        )
      : createServer(options, handle);
  }

  /** `flag` is the one to change if the port is taken. With a `key`, only those who have it can connect. */
  static async open(host: string, port: number, flag: string, key?: Buffer): Promise<Listener> {
    const listener = new Listener(key);
    const listen = (address: string) => once(listener.#server.listen(port, address), 'listening');
    const withoutIPv6 = (error: Error) =>
      host === '::' && codeOf(error) === 'EAFNOSUPPORT' ? listen('0.0.0.0') : Promise.reject(error);
    await listen(host)
      .catch(withoutIPv6)
      .catch((cause: unknown) => {
        const why =
          codeOf(cause) === 'EADDRINUSE' ? `it is in use. Choose another with ${flag}` : messageOf(cause);
        throw new WarroomError('cannot_listen', `Cannot listen on port ${port} of ${host}: ${why}.`, {
          cause,
        });
      });
    return listener;
  }

  get url(): string {
    const bound = this.#server.address();
    if (typeof bound !== 'object' || !bound) throw new Error('The server is not listening.');
    const address = { '0.0.0.0': '127.0.0.1', '::': '::1' }[bound.address] ?? bound.address;
    return `${this.key ? 'https' : 'http'}://${isIPv6(address) ? `[${address}]` : address}:${bound.port}`;
  }

  get isQuiet(): boolean {
    return this.#open.size === 0;
  }

  serve(app: Express): void {
    const [request, response] = [
      this.#classes.IncomingMessage.prototype,
      this.#classes.ServerResponse.prototype,
    ];
    Object.setPrototypeOf(request, app.request);
    Object.setPrototypeOf(response, app.response);
    Object.assign(app, { request, response });
    this.#app = app;
  }

  /** Takes no more connections, and closes each when its request is over. */
  drain(): void {
    this.#draining = true;
    this.#server.close();
    for (const response of this.#open) response.shouldKeepAlive = false;
  }
}
