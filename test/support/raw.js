import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';

/**
 * Sends a request exactly as specified, and returns the unread response. `fetch` cannot do this, because it overrides
 * the Host header and normalizes `..` in a path.
 */
export async function open(url, { method = 'POST', path, token, headers, body } = {}) {
  const json = { 'content-type': 'application/json', accept: 'application/json, text/event-stream' };
  const all = { ...json, ...(token && { authorization: `Bearer ${token}` }), ...headers };
  const sent = request(url, { method, headers: all, agent: false, ...(path && { path }) });
  sent
    .on('error', () => {})
    .end(typeof body === 'object' && !Buffer.isBuffer(body) ? JSON.stringify(body) : body);
  const [response] = await once(sent, 'response');
  return response;
}

/** Sends a request, and returns the response's status, headers and parsed messages. */
export async function send(url, options) {
  const response = await open(url, options);
  return { status: response.statusCode, headers: response.headers, ...(await messagesOf(response)) };
}

/** Parses a JSON body, or each event of an SSE body, into `messages`. `json` is the last message. */
export async function messagesOf(response) {
  const body = await text(response);
  const events = [...body.matchAll(/^data: (.+)$/gm)].map(([, data]) => data);
  const messages = (events.length > 0 ? events : body.startsWith('{') ? [body] : []).map((each) =>
    JSON.parse(each),
  );
  return { messages, json: messages.at(-1) };
}

export const rpc = (method, params, id = 1) => ({ jsonrpc: '2.0', id, method, params });
export const PING = rpc('ping');
