// Requests described as plain data, so that a fixture can store each one with its response.
import { execFileSync } from 'node:child_process';
import { rpc, sendRawRequest } from '../clients/raw-http.js';

/** Runs a command with the gateway's CLI and data directory, and returns its stdout. */
export function runGatewayCli(gateway, args, flags = []) {
  const argv = [gateway.cli, ...args, '--data', gateway.data, ...flags];
  return execFileSync(process.execPath, argv, { encoding: 'utf8', stdio: 'pipe' }).trim();
}

/**
 * Sends a request with the token that `as` names. The request is a GET of the route `get`, a call of `tool`, or
 * another MCP `method`. The fields in `omit` are removed from the response at any depth, because their values differ
 * from run to run.
 */
export async function sendFixtureRequest(
  gateway,
  tokens,
  { as = 'agent', get, tool, method, params, room = 'api', omit = [] },
) {
  const token = tokens[as];
  const body = tool ? rpc('tools/call', { name: tool, arguments: params ?? {} }) : rpc(method, params);
  const { json } = await (get
    ? sendRawRequest(gateway.url + get, { method: 'GET', token })
    : sendRawRequest(`${gateway.url}/rooms/${room}/mcp`, { token, body }));
  const response = json.result?.structuredContent ?? json.result ?? json;
  return JSON.parse(JSON.stringify(response, (key, value) => (omit.includes(key) ? undefined : value)));
}

export function deliverWebhook(gateway, webhook, secret, body) {
  return sendRawRequest(`${gateway.url}/hooks/${webhook}`, {
    token: secret,
    body,
    headers: { 'x-event': 'push' },
  });
}
