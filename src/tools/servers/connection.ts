import {
  Client,
  SseError,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { z } from 'zod';
import type { Listing } from '../../calls/tool.ts';
import { VERSION } from '../../package.ts';
import { isDeeperThan } from '../../policy/nesting.ts';
import { settlesWithin } from '../../waiting.ts';

/** `npx` may have to install the server first. */
const START_MS = 120_000;
const MAX_TOOLS = 500;
const MAX_LISTING_BYTES = 64 * 1024;
const MAX_LIST_BYTES = 1024 * 1024;
/** Of listings, arguments and results: well short of the depth at which masking or sending one overflows the stack. */
export const MAX_DEPTH = 1000;

const upstreamTool = z.object({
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

/** One session with an MCP server. It gives the server no capability: no roots, no sampling and no questions to the user. */
export class Connection {
  readonly client: Client;
  isOpen = true;

  constructor(
    readonly transport: Transport,
    onClose: () => void,
    onToolsChanged: () => void,
  ) {
    // Over stdio, a server of an older revision may not live through being asked about the newer.
    const versionNegotiation =
      transport instanceof StreamableHTTPClientTransport ? ({ mode: 'auto' } as const) : undefined;
    this.client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation });
    this.client.setNotificationHandler('notifications/tools/list_changed', onToolsChanged);
    // An SSE session ends with its stream, which the SDK would open anew as if nothing had happened.
    this.client.onerror = (error) => void (error instanceof SseError && this.isOpen && this.close());
    this.client.onclose = () => {
      this.isOpen = false;
      onClose();
    };
  }

  async open(): Promise<void> {
    const connected = this.client.connect(this.transport, { timeout: START_MS });
    if (!(await settlesWithin(connected, START_MS)))
      throw new Error(`it did not answer in ${START_MS / 1000} s`);
    await connected;
  }

  /** Their output schemas are left out: a client would hold Warroom's own refusals against them. */
  async tools(): Promise<Listing[]> {
    const all: Listing[] = [];
    let left = MAX_LIST_BYTES;
    for (
      let cursor: string | undefined, pages = 0;
      pages === 0 || (cursor && pages < 20 && all.length < MAX_TOOLS);
      pages++
    ) {
      if (!this.client.getServerCapabilities()?.tools) break;
      const page = await this.client.request(
        { method: 'tools/list', params: { cursor } },
        { timeout: 30_000 },
      );
      for (const tool of page.tools
        .slice(0, MAX_TOOLS - all.length)
        .flatMap((each) => upstreamTool.safeParse(each).data ?? [])) {
        if (isDeeperThan(MAX_DEPTH, tool)) continue;
        const { length } = JSON.stringify(tool);
        if (length <= MAX_LISTING_BYTES && (left -= length) >= 0) all.push(tool);
      }
      cursor = page.nextCursor;
    }
    return all;
  }

  async close(): Promise<void> {
    const { transport, isOpen } = this;
    this.isOpen = false;
    if (isOpen && transport instanceof StreamableHTTPClientTransport)
      await settlesWithin(transport.terminateSession(), 2000);
    await Promise.allSettled([this.client.close(), transport.close()]);
  }
}
