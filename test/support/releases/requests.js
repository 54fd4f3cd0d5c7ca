// Requests described as plain data, so that a fixture can store each one with its response.
import { execFileSync } from 'node:child_process';
import { rpc, send } from '../raw.js';

/** Runs a command with the gateway's CLI and data directory, and returns its stdout. */
export function runCommand(gateway, args, flags = []) {
  const all = [gateway.cli, ...args, '--data', gateway.data, ...flags];
  return execFileSync(process.execPath, all, { encoding: 'utf8', stdio: 'pipe' }).trim();
}

/**
 * Sends a request with the token that `as` names. The request is a GET of the route `get`, a call of `tool`, or
 * another MCP `method`. The fields in `omit` are removed from the response at any depth, because their values differ
 * from run to run.
 */
export async function ask(
  gateway,
  tokens,
  { as = 'agent', get, tool, method, params, room = 'api', omit = [] },
) {
  const token = tokens[as];
  const body = tool ? rpc('tools/call', { name: tool, arguments: params ?? {} }) : rpc(method, params);
  const { json } = await (get
    ? send(gateway.url + get, { method: 'GET', token })
    : send(`${gateway.url}/rooms/${room}/mcp`, { token, body }));
  const answer = json.result?.structuredContent ?? json.result ?? json;
  return JSON.parse(JSON.stringify(answer, (key, value) => (omit.includes(key) ? undefined : value)));
}

export function deliver(gateway, hook, secret, body) {
  return send(`${gateway.url}/hooks/${hook}`, { token: secret, body, headers: { 'x-event': 'push' } });
}
