import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

export const defineTool = (name, inputSchema = { type: 'object', properties: {} }) => ({ name, inputSchema });

/**
 * Starts an MCP server on loopback that validates nothing, so that a test can make it misbehave. `list`, `call` and
 * `onUnknownSession` return `{ result }` or `{ error }`, with an optional HTTP `status`, and can be replaced at any time.
 * `kind` is `sessions`, `stateless`, or `modern` for revision 2026-07-28.
 */
export async function startScriptedServer({ kind = 'sessions', ...overrides } = {}) {
  const capabilities = { tools: { listChanged: true } };
  const serverInfo = { name: 'scripted', version: '1' };
  const script = {
    tools: [defineTool('a')],
    list: () => ({ result: { tools: script.tools } }),
    call: ({ name }) => ({ result: { content: [{ type: 'text', text: `ran ${name}` }] } }),
    onUnknownSession: () => ({ status: 404, error: { code: -32001, message: 'Session not found' } }),
    /** The name of each tool whose call reached `call`. */
    calls: [],
    sessions: new Set(),
    sessionCount: 0,
    /** The open notification streams, each with the `_meta` of its notifications. */
    streams: new Map(),
    notify() {
      for (const [stream, _meta] of script.streams)
        sendEvent(stream, 'notifications/tools/list_changed', { _meta });
    },
    ...overrides,
  };
  const sendEvent = (stream, method, params) =>
    stream.write(`data: ${JSON.stringify({ jsonrpc: '2.0', method, params })}\n\n`);
  const openStream = (response, meta) => {
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    script.streams.set(response, meta);
    response.on('close', () => script.streams.delete(response));
  };
  const answer = ({ method, params }, request, response) => {
    if (method === 'server/discover')
      return kind === 'modern'
        ? { result: { supportedVersions: ['2026-07-28'], capabilities, serverInfo } }
        : { error: { code: -32601, message: 'Method not found' } };
    if (method === 'initialize') {
      const session = `session-${++script.sessionCount}`;
      script.sessions.add(session);
      if (kind === 'sessions') response.setHeader('mcp-session-id', session);
      return { result: { protocolVersion: '2025-06-18', capabilities, serverInfo } };
    }
    if (kind === 'sessions' && !script.sessions.has(request.headers['mcp-session-id']))
      return script.onUnknownSession();
    if (method === 'tools/list') return script.list(params?.cursor);
    script.calls.push(params.name);
    return script.call(params, response);
  };
  const server = createServer(async (request, response) => {
    if (request.method === 'GET') return openStream(response);
    const message = request.method === 'POST' ? await json(request) : {};
    if (message.id === undefined) return response.writeHead(202).end();
    if (message.method === 'subscriptions/listen') {
      const _meta = { 'io.modelcontextprotocol/subscriptionId': message.id };
      openStream(response, _meta);
      return sendEvent(response, 'notifications/subscriptions/acknowledged', { ...message.params, _meta });
    }
    const { status = 200, ...body } = await answer(message, request, response);
    if (kind === 'modern' && body.result)
      body.result = { resultType: 'complete', ttlMs: 0, cacheScope: 'private', ...body.result };
    response
      .writeHead(status, { 'content-type': 'application/json', connection: 'close' })
      .end(JSON.stringify({ jsonrpc: '2.0', id: message.id, ...body }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(script, {
    url: `http://127.0.0.1:${server.address().port}/mcp`,
    stop: () => server.close().closeAllConnections(),
  });
}
