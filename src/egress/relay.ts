import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Transform } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { formsOf, MASK, StreamMask } from '../wire/mask.ts';
import type { RouteTarget } from './route.ts';

const HOP = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host)$/;
/**
 * The request headers that are dropped on a route. A room could use them to get a credential back in a form that is not
 * redacted, or to send the request somewhere else.
 */
const NOT_FOR_ROUTES =
  /^(accept-encoding|authorization|cookie|range|if-range|forwarded|x-(forwarded-.*|original-url|rewrite-url|(http-)?method(-override)?))$/;
const TEXT = /^$|^text\/|json|xml|yaml|script|x-www-form|^message\//i;

/** Returns the headers to send upstream: those of the room that may be forwarded, plus any that the route adds. */
export function requestHeaders(
  request: IncomingMessage,
  host: string,
  route?: RouteTarget,
): IncomingHttpHeaders {
  const kept = Object.entries(request.headers).filter(
    ([name]) => !HOP.test(name) && !(route && NOT_FOR_ROUTES.test(name)),
  );
  // Without this header, Node would send a GET's body unframed, and the server would read it as a second request.
  const framing = request.headers['transfer-encoding'] ? { 'transfer-encoding': 'chunked' } : {};
  return { ...Object.fromEntries(kept), host, ...framing, ...route?.headers };
}

/**
 * Sends the request's body upstream, streams the response back to the room, and returns its status. On a route,
 * credentials are redacted from the response's headers, and from its body if that is uncompressed text.
 */
export async function relay(
  request: IncomingMessage,
  outgoing: ClientRequest,
  response: ServerResponse,
  route?: RouteTarget,
): Promise<number> {
  response.once('close', () => outgoing.destroy());
  request.pipe(outgoing);
  const answer = await new Promise<IncomingMessage>((resolve, reject) => {
    outgoing
      .on('response', resolve)
      .on('error', reject)
      .on('close', () => reject(new Error('it closed the connection')));
  });
  if (answer.statusCode === 401 && route?.ifUnauthorized) throw route.ifUnauthorized;
  const forms = formsOf(route?.secrets ?? []);
  const masksBody =
    forms.length > 0 &&
    TEXT.test(answer.headers['content-type'] ?? '') &&
    /^(identity)?$/i.test(answer.headers['content-encoding'] ?? '');
  const masked = (text: string) => forms.reduce((each, form) => each.replaceAll(form, MASK), text);
  for (const [name, value = []] of Object.entries(answer.headers)) {
    if (HOP.test(name) || (route && name === 'set-cookie') || (masksBody && name === 'content-length'))
      continue;
    response.setHeader(
      name,
      [value].flat().map((each) => masked(route && name === 'location' ? route.relocate(each) : each)),
    );
  }
  response.writeHead(answer.statusCode ?? 502).flushHeaders();
  const mask = new StreamMask(masksBody ? forms.map((form) => Buffer.from(form)) : []);
  const masking = new Transform({
    transform: (chunk: Buffer, _, done) => done(null, mask.push(chunk)),
    flush: (done) => done(null, mask.end()),
  });
  await pipeline(answer, masking, response);
  return answer.statusCode ?? 502;
}
