import {
  Client,
  isJSONRPCResultResponse,
  SseError,
  StreamableHTTPClientTransport,
  type Transport,
} from '@modelcontextprotocol/client';
import { z } from 'zod';
import type { ToolDefinition } from '../../calls/tool.ts';
import { VERSION } from '../../package.ts';
import { settlesWithin } from '../../util/async.ts';
import { type ToolList, ToolListBuilder } from './tool-list.ts';
import { describeFailure } from './upstream-errors.ts';

/** The timeout is long because `npx` may have to install the server first. */
const CONNECT_TIMEOUT_MS = 120_000;
const PAGE_TIMEOUT_MS = 30_000;
const MAX_PAGES = 20;

/** A page of a tool list. Its entries are validated one by one, later. */
const pageSchema = z.object({
  tools: z.array(z.unknown()).nullable(),
  nextCursor: z.union([z.string(), z.number()]).optional().catch(undefined),
});
/** The key under which a page passes through the SDK without being validated. */
const RAW_PAGE_KEY = 'warroom/page';
const pageResultSchema = z.union(
  [z.object({ [RAW_PAGE_KEY]: pageSchema }).transform((result) => result[RAW_PAGE_KEY]), pageSchema],
  'The result has no list of tools.',
);

/**
 * One MCP client connection to an upstream server. It declares no client capabilities, so the server cannot use roots,
 * sampling or elicitation (questions to the user).
 */
export class UpstreamConnection {
  readonly client: Client;
  /** False once the connection takes no new requests. */
  isOpen = true;
  #activeCalls = 0;
  #isRetired = false;

  constructor(
    readonly transport: Transport,
    onClose: () => void,
    private readonly onToolsChanged: () => void,
  ) {
    // Negotiate only over HTTP. Over stdio, an older server may exit when it is probed for the newer revision.
    const versionNegotiation =
      transport instanceof StreamableHTTPClientTransport ? ({ mode: 'auto' } as const) : undefined;
    this.client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation });
    this.client.setNotificationHandler('notifications/tools/list_changed', onToolsChanged);
    // An SSE session ends with its stream. Close the connection, or the SDK would silently reopen the stream.
    this.client.onerror = (error) => {
      if (error instanceof SseError && (this.isOpen || this.#isRetired)) void this.close();
    };
    this.client.onclose = () => {
      this.isOpen = false;
      this.#isRetired = false;
      onClose();
    };
  }

  /** Performs the MCP handshake. Throws if it fails or times out. */
  async open(): Promise<void> {
    const connected = this.client.connect(this.transport, { timeout: CONNECT_TIMEOUT_MS });
    if (!(await settlesWithin(connected, CONNECT_TIMEOUT_MS)))
      throw new Error(`it did not answer in ${CONNECT_TIMEOUT_MS / 1000} s`);
    await connected;
    if (this.client.getProtocolEra() !== 'modern') return;
    this.#bypassPageValidation();
    // From revision 2026-07-28, a server sends notifications only to subscribers. If subscribing fails, changes are
    // still found when the list gets old.
    if (this.client.getServerCapabilities()?.tools?.listChanged)
      void this.client
        .listen({ toolsListChanged: true }, { timeout: PAGE_TIMEOUT_MS })
        .then(this.onToolsChanged, () => {});
  }

  /**
   * Returns the server's tools. Throws if the first page fails. If a later page fails, the tools in `previous` stand in
   * for the pages that are missing.
   */
  async listTools(previous: ToolDefinition[] = []): Promise<ToolList> {
    const builder = new ToolListBuilder();
    if (!this.client.getServerCapabilities()?.tools) return builder.build();
    const usedCursors = new Set<unknown>();
    let cursor: string | number | undefined;
    for (let pageNumber = 1; pageNumber <= MAX_PAGES; pageNumber++) {
      let page: z.output<typeof pageSchema>;
      try {
        page = await this.client.request({ method: 'tools/list', params: { cursor } }, pageResultSchema, {
          timeout: PAGE_TIMEOUT_MS,
        });
      } catch (error) {
        if (pageNumber === 1 || !this.isOpen) throw error;
        // An empty cursor is valid, but many servers send one to mark the end, and then reject or repeat it.
        if (cursor === '') return builder.build();
        builder.addMissing(previous);
        return builder.build(
          `Page ${pageNumber} of its tool list failed: ${describeFailure(error, this.transport)}`,
        );
      }
      for (const entry of page.tools ?? []) builder.add(entry);
      const wasEmptyCursor = cursor === '';
      usedCursors.add(cursor);
      cursor = page.nextCursor;
      if (cursor === undefined || builder.hasOverflowed) return builder.build();
      if (usedCursors.has(cursor))
        return builder.build(
          wasEmptyCursor ? undefined : 'It repeats a page of its tool list, so it may have more tools.',
        );
    }
    return builder.build(`Its tool list has over ${MAX_PAGES} pages, and the rest are left out.`);
  }

  /** Calls a tool. A retired connection stays open until its last call ends. */
  async callTool(...args: Parameters<Client['callTool']>): ReturnType<Client['callTool']> {
    this.#activeCalls++;
    try {
      return await this.client.callTool(...args);
    } finally {
      this.#activeCalls--;
      if (this.#isRetired && this.#activeCalls === 0) void this.close();
    }
  }

  /** Stops taking requests, and closes once the calls in progress have ended. Closing at once would lose their results. */
  retire(): void {
    this.#isRetired ||= this.isOpen;
    this.isOpen = false;
    if (this.#activeCalls === 0) void this.close();
  }

  async close(): Promise<void> {
    const { transport } = this;
    const hasSession = this.isOpen || this.#isRetired;
    this.isOpen = false;
    this.#isRetired = false;
    if (hasSession && transport instanceof StreamableHTTPClientTransport)
      await settlesWithin(transport.terminateSession(), 2000);
    await Promise.allSettled([this.client.close(), transport.close()]);
  }

  /** Under revision 2026-07-28, the SDK rejects a whole page for one invalid tool, whatever schema it is given. */
  #bypassPageValidation(): void {
    const deliver = this.transport.onmessage;
    this.transport.onmessage = (message, extra) => {
      if (!isJSONRPCResultResponse(message) || !('tools' in message.result) || 'content' in message.result)
        return deliver?.(message, extra);
      const emptyPage = { resultType: 'complete', ttlMs: 0, cacheScope: 'private', tools: [] };
      deliver?.({ ...message, result: { ...emptyPage, [RAW_PAGE_KEY]: message.result } }, extra);
    };
  }
}
