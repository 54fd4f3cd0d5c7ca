import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { Client as LegacyClient } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport as LegacyTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';

const CLIENT_INFO = { name: 'test', version: '1' };
const CALL_TIMEOUT_MS = 600_000;

/**
 * Connects an MCP client over HTTP. `era` is `modern` for the 2.x SDK on protocol 2026-07-28, or `legacy` for the 1.x
 * SDK.
 */
export async function connect(url, token, era = 'modern', options = {}) {
  const init = { requestInit: { headers: token ? { authorization: `Bearer ${token}` } : {} } };
  if (era === 'legacy') {
    const client = new LegacyClient(CLIENT_INFO);
    await client.connect(new LegacyTransport(new URL(url), init));
    return {
      client,
      callTool: (params, callOptions) =>
        client.callTool(params, undefined, { timeout: CALL_TIMEOUT_MS, ...callOptions }),
    };
  }
  const client = new Client(CLIENT_INFO, { versionNegotiation: { mode: { pin: '2026-07-28' } }, ...options });
  await client.connect(new StreamableHTTPClientTransport(new URL(url), init));
  return {
    client,
    callTool: (params, callOptions) => client.callTool(params, { timeout: CALL_TIMEOUT_MS, ...callOptions }),
  };
}

/** An MCP client that acts as one agent in one room. */
export class RoomClient {
  constructor(gateway, { tenant, name, token, client, callTool }) {
    Object.assign(this, { gateway, tenant, name, token, client, callTool });
  }

  /** Calls a tool, and returns its structured result. */
  async call(name, args = {}, options = {}) {
    const params = { name, arguments: args, _meta: { 'warroom/structured': true } };
    return (await this.callTool(params, options)).structuredContent;
  }

  sh(script, options) {
    return this.call('sh', { script }, options);
  }

  /** Runs a script and returns its stdout. Throws if it does not succeed. */
  async out(script) {
    const result = await this.sh(script);
    if (result.status !== 'succeeded') throw new Error(`${script}: ${JSON.stringify(result)}`);
    return result.stdout;
  }

  /** Starts a script in the background, and returns its operation id once it is running. */
  async start(script, tool = 'start') {
    const { operationId } = await this.call(tool, { script: `echo started >&2; ${script}` });
    await this.untilOutput(operationId, 'started');
    return operationId;
  }

  /** Waits until an operation has printed `text`. Throws if it ends without doing so. */
  async untilOutput(operationId, text) {
    for (;;) {
      const result = await this.call('operation_wait', { operationId, timeoutSeconds: 0.1 });
      if (`${result.stdout}${result.stderr}`.includes(text)) return result;
      if (result.status !== 'running') throw new Error(`No "${text}" in ${JSON.stringify(result)}`);
    }
  }

  wait(operationId, options) {
    return this.call('operation_wait', { operationId, timeoutSeconds: 170 }, options);
  }

  async write(path, content = '') {
    const result = await this.call('workspace_write', { path, content });
    if (result.status !== 'succeeded') throw new Error(`${path}: ${JSON.stringify(result)}`);
  }

  async read(path) {
    return (await this.call('workspace_read', { path })).content;
  }

  /** Reads all the stored output of one stream. `skipped` is the number of bytes that were not stored. */
  async output(operationId, options = {}) {
    const pages = [];
    for (let page = { more: true, nextOffset: 0 }; page.more; pages.push(page)) {
      page = await this.call('operation_output', {
        operationId,
        offset: page.nextOffset,
        maxBytes: 4 * 2 ** 20,
        ...options,
      });
    }
    const parts = pages.map(({ content, encoding }) => Buffer.from(content, encoding));
    return { bytes: Buffer.concat(parts), skipped: pages.reduce((sum, page) => sum + page.skippedBytes, 0) };
  }

  /** Sends an HTTP request with the agent's token. `route` is relative to the room's URL. */
  http(method, route, options = {}) {
    const headers = { authorization: `Bearer ${this.token}`, ...options.headers };
    return fetch(`${this.gateway.url}/rooms/${this.name}${route}`, {
      method,
      duplex: 'half',
      ...options,
      headers,
    });
  }

  /** Returns the dockerode handle of the room's first container. */
  async container() {
    const [{ id }] = (await this.call('room_info')).containers;
    return this.gateway.docker.getContainer(`warroom-${this.gateway.instance}-${id}`);
  }
}
