import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Transform } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { secretEncodings, REDACTION_PLACEHOLDER, InjectedSecretRedactor } from '../wire/redaction.ts';
import type { RouteTarget } from './route-target.ts';

const HOP_BY_HOP_HEADERS =
  /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host)$/;
/**
 * The request headers that are dropped on a route. A room could use them to get a credential back in a form that is not
 * redacted, or to send the request somewhere else.
 */
const HEADERS_DROPPED_ON_ROUTES =
  /^(accept-encoding|authorization|cookie|range|if-range|forwarded|x-(forwarded-.*|original-url|rewrite-url|(http-)?method(-override)?))$/;
const TEXT_CONTENT_TYPES = /^$|^text\/|json|xml|yaml|script|x-www-form|^message\//i;

/** Returns the headers to send upstream: those of the room that may be forwarded, plus any that the route adds. */
export function buildUpstreamHeaders(
  request: IncomingMessage,
  host: string,
  route?: RouteTarget,
): IncomingHttpHeaders {
  const forwarded = Object.entries(request.headers).filter(
    ([name]) => !HOP_BY_HOP_HEADERS.test(name) && !(route && HEADERS_DROPPED_ON_ROUTES.test(name)),
  );
  // Without this header, Node would send a GET's body unframed, and the server would read it as a second request.
  const framing = request.headers['transfer-encoding'] ? { 'transfer-encoding': 'chunked' } : {};
  return { ...Object.fromEntries(forwarded), host, ...framing, ...route?.headers };
}

/**
 * Sends the request's body upstream, streams the response back to the room, and returns its status. On a route,
 * credentials are redacted from the response's headers, and from its body if that is uncompressed text.
 */
export async function relayRequest(
  request: IncomingMessage,
  upstreamRequest: ClientRequest,
  response: ServerResponse,
  route?: RouteTarget,
): Promise<number> {
  response.once('close', () => upstreamRequest.destroy());
  request.pipe(upstreamRequest);
  const upstreamResponse = await new Promise<IncomingMessage>((resolve, reject) => {
    upstreamRequest
      .on('response', resolve)
      .on('error', reject)
      .on('close', () => reject(new Error('it closed the connection')));
  });
  if (upstreamResponse.statusCode === 401 && route?.unauthorizedRefusal) throw route.unauthorizedRefusal;
  const encodings = secretEncodings(route?.secrets ?? []);
  const shouldRedactBody =
    encodings.length > 0 &&
    TEXT_CONTENT_TYPES.test(upstreamResponse.headers['content-type'] ?? '') &&
    /^(identity)?$/i.test(upstreamResponse.headers['content-encoding'] ?? '');
  const redact = (text: string) =>
    encodings.reduce((redacted, encoding) => redacted.replaceAll(encoding, REDACTION_PLACEHOLDER), text);
  for (const [name, value = []] of Object.entries(upstreamResponse.headers)) {
    if (
      HOP_BY_HOP_HEADERS.test(name) ||
      (route && name === 'set-cookie') ||
      (shouldRedactBody && name === 'content-length')
    )
      continue;
    response.setHeader(
      name,
      [value]
        .flat()
        .map((headerValue) =>
          redact(route && name === 'location' ? route.rewriteLocation(headerValue) : headerValue),
        ),
    );
  }
  response.writeHead(upstreamResponse.statusCode ?? 502).flushHeaders();
  const redactor = new InjectedSecretRedactor(
    shouldRedactBody ? encodings.map((encoding) => Buffer.from(encoding)) : [],
  );
  const redactingStream = new Transform({
    transform: (chunk: Buffer, _, done) => done(null, redactor.push(chunk)),
    flush: (done) => done(null, redactor.end()),
  });
  await pipeline(upstreamResponse, redactingStream, response);
  return upstreamResponse.statusCode ?? 502;
}
