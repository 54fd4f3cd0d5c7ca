import { type Caller, toRoomKey } from '../../calls/caller.ts';
import { UnknownToolError } from '../../calls/unknown-tool-error.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import type { ActionContext, ToolDefinition, Tool } from '../../calls/tool.ts';
import { getErrorMessage } from '../../errors.ts';
import type { Policy, UpstreamMcpServer } from '../../policy/policy.ts';
import { SERVER_TOOL_SEPARATOR, parseServerName } from '../../policy/roles/server-grants.ts';
import type { RoomRegistry } from '../../rooms/room-registry.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { ServerSwitchStore } from '../../store/table-stores/server-switch-store.ts';
import { settlesWithin, unlessAborted } from '../../util/async.ts';
import { callUpstreamTool, CallNotDeliveredError } from './call-upstream-tool.ts';
import { findUpstreamName, selectVisibleTools, type VisibleTools } from './tool-access.ts';
import type { TransportFactories, UpstreamHealth, UpstreamSession } from './upstream-session.ts';
import type { UpstreamSessionRegistry } from './upstream-session-registry.ts';

/**
 * How long listing tools waits for a server that has never responded. If the server takes longer, clients receive a
 * `list_changed` notification once its tools are known.
 */
const LIST_WAIT_MS = 4000;
/** How long listing tools waits for a connected server to refresh an old list. */
const REFRESH_WAIT_MS = 500;
/**
 * How many tool names per server may become metric labels. The limit is needed because code in a room can take over a
 * local server and invent names.
 */
const MAX_METRIC_LABELS = 200;

/** The state of one upstream server, as seen from one room. */
export interface UpstreamStatus extends VisibleTools {
  server: UpstreamMcpServer;
  enabled: boolean;
  health: UpstreamHealth;
  lastError: string | undefined;
}

/** Exposes the tools of upstream MCP servers as `<server>__<tool>`, and forwards calls to them. */
export class UpstreamProxy {
  /** The tool names that have their own metric label, by server name. */
  readonly #metricLabels = new Map<string, Set<string>>();
  /** The sessions that a tool listing has already waited for. Later listings do not wait for them again. */
  readonly #awaitedSessions = new WeakSet<object>();

  constructor(
    private readonly sessions: UpstreamSessionRegistry,
    private readonly switches: ServerSwitchStore,
    private readonly rooms: RoomRegistry,
    private readonly onEnabledChanged: (room: { tenant: string; name: string }) => void,
  ) {}

  /**
   * Returns a tool that forwards to the upstream server that `name` starts with, or `undefined` if the policy has no
   * such server. Whether the server really has the tool is checked only when the tool is called.
   */
  findTool(policy: Policy, name: string): Tool | undefined {
    const server = policy.servers.get(parseServerName(name) ?? '');
    if (!server) return undefined;
    return {
      definition: { name, description: '', inputSchema: {} },
      isBuiltIn: false,
      callClass: 'work',
      unauditedArguments: ['content'],
      metricLabel: () =>
        this.#metricLabels.get(server.name)?.has(name) ? name : `${server.name}${SERVER_TOOL_SEPARATOR}*`,
      bind: (args) => ({
        kind: 'action',
        run: (context) => this.#forwardCall(server, name, args, context),
      }),
    };
  }

  /** Returns the tools of the enabled servers that the caller's role grants. */
  async listTools(caller: Caller, redactor: Redactor): Promise<ToolDefinition[]> {
    const { role } = caller;
    if (role.serverTools.servers.length === 0) return [];
    const statuses = await this.getStatuses(caller, role.serverTools.servers, redactor).catch(() => []);
    return statuses.flatMap(({ tools }) => tools);
  }

  /**
   * Returns the status of each named server. It starts or connects to those that are enabled and that the role may
   * use, but waits for them only briefly.
   */
  async getStatuses(caller: Caller, names: string[], redactor: Redactor): Promise<UpstreamStatus[]> {
    const overrides = await this.#loadOverrides(caller);
    const getStatus = async (server: UpstreamMcpServer): Promise<UpstreamStatus> => {
      const offlineStatus: UpstreamStatus = {
        server,
        enabled: overrides.get(server.name) ?? server.enabled,
        health: 'offline',
        lastError: undefined,
        tools: [],
        omitted: [],
      };
      if (!offlineStatus.enabled || !caller.role.serverTools.servers.includes(server.name))
        return offlineStatus;
      try {
        const { session, transportFactories } = await this.sessions.getOrCreate(caller, server);
        const connecting = session.refreshToolsIfStale().then(async () => {
          // Listing tools does not restart a local server whose idle container was removed.
          if (!session.toolList || server.kind === 'remote')
            await session.getConnection(transportFactories).catch(() => {});
        });
        const waitMs = this.#awaitedSessions.has(session) ? REFRESH_WAIT_MS : LIST_WAIT_MS;
        if (session.health !== 'offline' || !this.#awaitedSessions.has(session))
          await settlesWithin(connecting, waitMs);
        this.#awaitedSessions.add(session);
        const { toolList, health, lastError } = session;
        return {
          ...offlineStatus,
          ...(toolList && selectVisibleTools(server.name, toolList, caller, redactor)),
          health,
          lastError: redactor.redactText(lastError ?? toolList?.incompleteReason),
        };
      } catch (error) {
        return { ...offlineStatus, lastError: redactor.redactText(getErrorMessage(error)) };
      }
    };
    return Promise.all(names.flatMap((name) => caller.policy.servers.get(name) ?? []).map(getStatus));
  }

  /** Enables or disables a server for the caller's room. Disabling it also ends the room's sessions with it. */
  async setEnabled(caller: Caller, server: UpstreamMcpServer, enabled: boolean): Promise<void> {
    await refuseOnStoreError(this.switches.set(toRoomKey(caller), server.name, enabled));
    if (!enabled) this.sessions.endForRoom(toRoomKey(caller), server.name);
    this.onEnabledChanged(toRoomKey(caller));
  }

  /** Returns the room's overrides of the policy's `enabled` setting, by server name. */
  #loadOverrides(caller: Caller): Promise<Map<string, boolean>> {
    return refuseOnStoreError(this.switches.readSwitches(toRoomKey(caller)));
  }

  /** Forwards one call, connecting first if necessary. Retries once if the server certainly did not run it. */
  async #forwardCall(
    server: UpstreamMcpServer,
    name: string,
    args: Record<string, unknown>,
    context: ActionContext,
  ) {
    const { caller } = context;
    if (!((await this.#loadOverrides(caller)).get(server.name) ?? server.enabled))
      throw new UnknownToolError(name);
    const { session, transportFactories } = await this.sessions.getOrCreate(caller, server);
    session.activeCalls++;
    let releaseRoom: (() => void) | undefined;
    try {
      for (let attempt = 1; ; attempt++) {
        const { connection, upstreamName } = await this.#connectToTool(
          session,
          transportFactories,
          name,
          context,
        );
        const labels = this.#metricLabels.get(server.name) ?? new Set();
        if (labels.size < MAX_METRIC_LABELS) this.#metricLabels.set(server.name, labels.add(name));
        const room = this.rooms.index.find(toRoomKey(caller));
        releaseRoom ??= room && this.rooms.keepActive(room);
        try {
          return await callUpstreamTool({ server, session, connection }, upstreamName, args, context);
        } catch (error) {
          if (!(error instanceof CallNotDeliveredError)) throw error;
          if (attempt === 2) throw session.createUnavailableRefusal();
        }
      }
    } finally {
      releaseRoom?.();
      session.activeCalls--;
      session.lastUsedAt = performance.now();
    }
  }

  /**
   * Returns an open connection, and the server's own name for the tool that was called. Throws `UnknownToolError` if
   * the server has no such tool or the caller may not use it.
   */
  async #connectToTool(
    session: UpstreamSession,
    transportFactories: TransportFactories,
    name: string,
    { caller, signal }: ActionContext,
  ) {
    for (let attempt = 1; ; attempt++) {
      const connection = await unlessAborted(session.getConnection(transportFactories), signal);
      const upstreamName =
        session.toolList && findUpstreamName(session.server, session.toolList, caller, name);
      if (upstreamName !== undefined) return { connection, upstreamName };
      if (attempt === 2) throw new UnknownToolError(name);
      // The server may have gained the tool since it was last asked.
      await settlesWithin(session.refreshTools(), LIST_WAIT_MS, signal);
    }
  }
}
