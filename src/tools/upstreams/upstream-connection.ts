import {
  Client,
  SseError,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { z } from 'zod';
import type { ToolDefinition } from '../../calls/tool.ts';
import { VERSION } from '../../package.ts';
import { isDeeperThan } from '../../util/json-values.ts';
import { settlesWithin } from '../../util/async.ts';

/** The timeout is long because `npx` may have to install the server first. */
const CONNECT_TIMEOUT_MS = 120_000;
const MAX_TOOLS = 500;
const MAX_PAGES = 20;
const MAX_TOOL_DEFINITION_BYTES = 64 * 1024;
const MAX_TOOL_LIST_BYTES = 1024 * 1024;
/**
 * The nesting limit for tool definitions, arguments and results. It is well below the depth at which redacting or
 * sending a value overflows the stack.
 */
export const MAX_UPSTREAM_JSON_DEPTH = 1000;

const upstreamToolSchema = z.object({
  name: z.string(),
  title: z.string().optional(),
  description: z.string().default(''),
  inputSchema: z.looseObject({ type: z.literal('object') }),
  annotations: z
    .object({
      title: z.string(),
      readOnlyHint: z.boolean(),
      destructiveHint: z.boolean(),
      idempotentHint: z.boolean(),
      openWorldHint: z.boolean(),
    })
    .partial()
    .optional(),
});

/**
 * One MCP client connection to an upstream server. It declares no client capabilities, so the server cannot use roots,
 * sampling or elicitation (questions to the user).
 */
export class UpstreamConnection {
  readonly client: Client;
  isOpen = true;

  constructor(
    readonly transport: Transport,
    onClose: () => void,
    onToolsChanged: () => void,
  ) {
    // Negotiate only over HTTP. Over stdio, an older server may exit when it is probed for the newer revision.
    const versionNegotiation =
      transport instanceof StreamableHTTPClientTransport ? ({ mode: 'auto' } as const) : undefined;
    this.client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation });
    this.client.setNotificationHandler('notifications/tools/list_changed', onToolsChanged);
    // An SSE session ends with its stream. Close the connection, or the SDK would silently reopen the stream.
    this.client.onerror = (error) => {
      if (error instanceof SseError && this.isOpen) void this.close();
    };
    this.client.onclose = () => {
      this.isOpen = false;
      onClose();
    };
  }

  /** Performs the MCP handshake. Throws if it fails or times out. */
  async open(): Promise<void> {
    const connected = this.client.connect(this.transport, { timeout: CONNECT_TIMEOUT_MS });
    if (!(await settlesWithin(connected, CONNECT_TIMEOUT_MS)))
      throw new Error(`it did not answer in ${CONNECT_TIMEOUT_MS / 1000} s`);
    await connected;
  }

  /**
   * Returns the server's tools, skipping any that are malformed or exceed the limits. Output schemas are dropped,
   * because a client would validate Warroom's own refusals against them.
   */
  async listTools(): Promise<ToolDefinition[]> {
    const definitions: ToolDefinition[] = [];
    let remainingBytes = MAX_TOOL_LIST_BYTES;
    let cursor: string | undefined;
    for (let pages = 0; pages < MAX_PAGES && definitions.length < MAX_TOOLS; pages++) {
      if (!this.client.getServerCapabilities()?.tools) break;
      const page = await this.client.request(
        { method: 'tools/list', params: { cursor } },
        { timeout: 30_000 },
      );
      const validTools = page.tools
        .slice(0, MAX_TOOLS - definitions.length)
        .flatMap((tool) => upstreamToolSchema.safeParse(tool).data ?? []);
      for (const tool of validTools) {
        if (isDeeperThan(MAX_UPSTREAM_JSON_DEPTH, tool)) continue;
        const { length } = JSON.stringify(tool);
        if (length > MAX_TOOL_DEFINITION_BYTES) continue;
        remainingBytes -= length;
        if (remainingBytes >= 0) definitions.push(tool);
      }
      cursor = page.nextCursor;
      if (!cursor) break;
    }
    return definitions;
  }

  async close(): Promise<void> {
    const { transport, isOpen } = this;
    this.isOpen = false;
    if (isOpen && transport instanceof StreamableHTTPClientTransport)
      await settlesWithin(transport.terminateSession(), 2000);
    await Promise.allSettled([this.client.close(), transport.close()]);
  }
}
