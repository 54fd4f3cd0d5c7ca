import { once } from 'node:events';
import { createServer, IncomingMessage, type RequestListener, type Server, ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { isIPv6 } from 'node:net';
import type { Express } from 'express';
import { getErrorCode, getErrorMessage, WarroomError } from '../errors.ts';
import { pskServerOptions } from '../wire/tls-psk.ts';

/** Longer than the idle timeout of common load balancers, so that they close an idle connection first. */
const KEEP_ALIVE_TIMEOUT_MS = 75_000;
/** Long enough for a large, slow upload. `TransferStream` ends a stalled upload much sooner. */
const REQUEST_TIMEOUT_MS = 6 * 3_600_000;

/** An HTTP server that binds its port before the app is ready (responding with 503), and can shut down gracefully. */
export class HttpServer {
  readonly #server: Server;
  readonly #activeResponses = new Set<ServerResponse>();
  #draining = false;
  #app: RequestListener = (_, response) => response.writeHead(503, { 'Retry-After': '1' }).end();

  /**
   * Express replaces the prototype of every request and response with its own, which makes V8 deoptimize the code that
   * uses them. `serve` makes Express use the prototypes of these classes, so that the replacement changes nothing.
   */
  readonly #messageClasses = {
    IncomingMessage: class extends IncomingMessage {},
    ServerResponse: class extends ServerResponse<IncomingMessage> {},
  };

  private constructor(private readonly preSharedKey: Buffer | undefined) {
    const timeouts = {
      keepAliveTimeout: KEEP_ALIVE_TIMEOUT_MS,
      requestTimeout: REQUEST_TIMEOUT_MS,
      headersTimeout: 60_000,
    };
    const options = { ...timeouts, ...this.#messageClasses };
    const handle: RequestListener = (request, response) => {
      this.#activeResponses.add(response);
      response.once('close', () => this.#activeResponses.delete(response));
      if (this.#draining) response.shouldKeepAlive = false;
      this.#app(request, response);
    };
    // On the peer port, the app decides whether to send 100 Continue. By default, Node would always send it.
    this.#server = preSharedKey
      ? createSecureServer({ ...options, ...pskServerOptions(preSharedKey), noDelay: true }, handle).on(
          'checkContinue',
          handle,
        )
      : createServer(options, handle);
  }

  /**
   * Starts listening, or throws a `cannot_listen` error. If the port is in use, the error tells the user to change
   * `portFlag`. With a `preSharedKey`, the server uses TLS and accepts only clients that have the same key.
   */
  static async listen(
    host: string,
    port: number,
    portFlag: string,
    preSharedKey?: Buffer,
  ): Promise<HttpServer> {
    const server = new HttpServer(preSharedKey);
    const bind = (address: string) => once(server.#server.listen(port, address), 'listening');
    const fallBackToIPv4 = (error: Error) =>
      host === '::' && getErrorCode(error) === 'EAFNOSUPPORT' ? bind('0.0.0.0') : Promise.reject(error);
    await bind(host)
      .catch(fallBackToIPv4)
      .catch((cause: unknown) => {
        const reason =
          getErrorCode(cause) === 'EADDRINUSE'
            ? `it is in use. Choose another with ${portFlag}`
            : getErrorMessage(cause);
        throw new WarroomError('cannot_listen', `Cannot listen on port ${port} of ${host}: ${reason}.`, {
          cause,
        });
      });
    return server;
  }

  /** The URL of the bound address. A wildcard address is reported as loopback. */
  get url(): string {
    const bound = this.#server.address();
    if (typeof bound !== 'object' || !bound) throw new Error('The server is not listening.');
    const address = { '0.0.0.0': '127.0.0.1', '::': '::1' }[bound.address] ?? bound.address;
    return `${this.preSharedKey ? 'https' : 'http'}://${isIPv6(address) ? `[${address}]` : address}:${bound.port}`;
  }

  /** Whether no request is in progress. */
  get isIdle(): boolean {
    return this.#activeResponses.size === 0;
  }

  /** Sends all further requests to `app`. */
  serve(app: Express): void {
    const [request, response] = [
      this.#messageClasses.IncomingMessage.prototype,
      this.#messageClasses.ServerResponse.prototype,
    ];
    Object.setPrototypeOf(request, app.request);
    Object.setPrototypeOf(response, app.response);
    Object.assign(app, { request, response });
    this.#app = app;
  }

  /** Stops accepting connections, and closes each open one when its current request finishes. */
  drain(): void {
    this.#draining = true;
    this.#server.close();
    for (const response of this.#activeResponses) response.shouldKeepAlive = false;
  }
}
