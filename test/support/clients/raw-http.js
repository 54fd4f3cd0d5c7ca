import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';

/**
 * Sends a request exactly as specified, and returns the unread response. `fetch` cannot do this, because it overrides
 * the Host header and normalizes `..` in a path.
 */
export async function openRawRequest(url, { method = 'POST', path, token, headers, body } = {}) {
  const jsonHeaders = { 'content-type': 'application/json', accept: 'application/json, text/event-stream' };
  const allHeaders = { ...jsonHeaders, ...(token && { authorization: `Bearer ${token}` }), ...headers };
  const outgoing = request(url, { method, headers: allHeaders, agent: false, ...(path && { path }) });
  outgoing
    .on('error', () => {})
    .end(typeof body === 'object' && !Buffer.isBuffer(body) ? JSON.stringify(body) : body);
  const [response] = await once(outgoing, 'response');
  return response;
}

/** Sends a request, and returns the response's status, headers and parsed messages. */
export async function sendRawRequest(url, options) {
  const response = await openRawRequest(url, options);
  return { status: response.statusCode, headers: response.headers, ...(await readMessages(response)) };
}

/** Parses a JSON body, or each event of an SSE body, into `messages`. `json` is the last message. */
export async function readMessages(response) {
  const body = await text(response);
  const events = [...body.matchAll(/^data: (.+)$/gm)].map(([, data]) => data);
  const messages = (events.length > 0 ? events : body.startsWith('{') ? [body] : []).map((message) =>
    JSON.parse(message),
  );
  return { messages, json: messages.at(-1) };
}

export const rpc = (method, params, id = 1) => ({ jsonrpc: '2.0', id, method, params });
export const PING = rpc('ping');
