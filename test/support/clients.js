import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { Client as LegacyClient } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport as LegacyTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';

const INFO = { name: 'test', version: '1' };
const PATIENCE_MS = 600_000;

/** `modern` is the 2.x client on 2026-07-28, and `legacy` the 1.x client. */
export async function connect(url, token, era = 'modern', options = {}) {
  const init = { requestInit: { headers: token ? { authorization: `Bearer ${token}` } : {} } };
  if (era === 'legacy') {
    const client = new LegacyClient(INFO);
    await client.connect(new LegacyTransport(new URL(url), init));
    return {
      client,
      callTool: (params, more) => client.callTool(params, undefined, { timeout: PATIENCE_MS, ...more }),
    };
  }
  const client = new Client(INFO, { versionNegotiation: { mode: { pin: '2026-07-28' } }, ...options });
  await client.connect(new StreamableHTTPClientTransport(new URL(url), init));
  return { client, callTool: (params, more) => client.callTool(params, { timeout: PATIENCE_MS, ...more }) };
}

/** One agent in one room. */
export class RoomClient {
  constructor(gateway, { tenant, name, token, client, callTool }) {
    Object.assign(this, { gateway, tenant, name, token, client, callTool });
  }

  async call(name, args = {}, options = {}) {
    return (await this.callTool({ name, arguments: args }, options)).structuredContent;
  }

  sh(script, options) {
    return this.call('sh', { script }, options);
  }

  /** The output of a script that must succeed. */
  async out(script) {
    const result = await this.sh(script);
    if (result.status !== 'succeeded') throw new Error(`${script}: ${JSON.stringify(result)}`);
    return result.stdout;
  }

  /** Starts a script, and gives its operation's id once it is known to run. */
  async start(script, tool = 'start') {
    const { operationId } = await this.call(tool, { script: `echo started >&2; ${script}` });
    await this.untilOutput(operationId, 'started');
    return operationId;
  }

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

  /** All the kept output of a stream, and how much was not kept. */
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

  http(method, route, options = {}) {
    const headers = { authorization: `Bearer ${this.token}`, ...options.headers };
    return fetch(`${this.gateway.url}/rooms/${this.name}${route}`, {
      method,
      duplex: 'half',
      ...options,
      headers,
    });
  }

  /** The room's first container, as the engine has it. */
  async container() {
    const [{ id }] = (await this.call('room_info')).containers;
    return this.gateway.docker.getContainer(`warroom-${this.gateway.instance}-${id}`);
  }
}
