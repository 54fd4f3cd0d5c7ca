import { type Caller, roomOf } from '../../calls/caller.ts';
import { UnknownTool } from '../../calls/unknown-tool-error.ts';
import { fromStore } from '../../calls/recorder.ts';
import { redactMcp } from '../../calls/redaction.ts';
import type { ActionContext, Listing, Tool } from '../../calls/tool.ts';
import { messageOf } from '../../errors.ts';
import type { Policy, Server } from '../../policy/policy.ts';
import { SEPARATOR, serverOf } from '../../policy/server-grants.ts';
import type { Rooms } from '../../rooms/rooms.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { SwitchRecords } from '../../store/switch-records.ts';
import { settlesWithin, unlessAborted } from '../../waiting.ts';
import { callServer, SessionExpired } from './server-call.ts';
import type { Health } from './session.ts';
import type { Sessions } from './sessions.ts';

/**
 * How long listing tools waits for a server that has never responded. If the server takes longer, clients receive a
 * `list_changed` notification once its tools are known.
 */
const LIST_WAIT_MS = 4000;
/**
 * How many tool names per server may become metric labels. The limit is needed because code in a room can take over a
 * local server and invent names.
 */
const MAX_LABELS = 200;

/** The state of one upstream server, as seen from one room. */
export interface Standing {
  server: Server;
  enabled: boolean;
  health: Health;
  trouble: string | undefined;
  tools: Listing[];
}

/**
 * Removes `x-mcp-header` annotations, which ask a client to copy a parameter into an HTTP header. The gateway does that
 * itself in its upstream request, and does not read such headers from its own clients.
 */
const withoutHeaders = (schema: Listing['inputSchema']) =>
  JSON.parse(
    JSON.stringify(schema, (key, value: unknown) => (key === 'x-mcp-header' ? undefined : value)),
  ) as Listing['inputSchema'];

/** Exposes the tools of upstream MCP servers as `<server>__<tool>`, and forwards calls to them. */
export class Servers {
  /** The tool names that have their own metric label, by server name. */
  readonly #labels = new Map<string, Set<string>>();
  /** The sessions that a tool listing has already waited for. Later listings do not wait for them again. */
  readonly #awaited = new WeakSet<object>();

  constructor(
    private readonly sessions: Sessions,
    private readonly switches: SwitchRecords,
    private readonly rooms: Rooms,
    private readonly onSwitched: (room: { tenant: string; name: string }) => void,
  ) {}

  /**
   * Returns a tool that forwards to the upstream server that `name` starts with, or `undefined` if the policy has no
   * such server. Whether the server really has the tool is checked only when the tool is called.
   */
  find(policy: Policy, name: string): Tool | undefined {
    const server = policy.servers.get(serverOf(name) ?? '');
    if (!server) return undefined;
    const own = name.slice(server.name.length + SEPARATOR.length);
    return {
      listing: { name, description: '', inputSchema: {} },
      builtIn: false,
      lane: 'work',
      unaudited: ['content'],
      label: () => (this.#labels.get(server.name)?.has(own) ? name : `${server.name}${SEPARATOR}*`),
      bind: (args) => ({ kind: 'action', run: (context) => this.#call(server, own, args, context) }),
    };
  }

  /** Returns the tools of the enabled servers that the caller's role grants. */
  async listFor(caller: Caller, redactor: Redactor): Promise<Listing[]> {
    const { role, policy } = caller;
    if (role.serverTools.servers.length === 0) return [];
    const statuses = await this.standings(caller, role.serverTools.servers, redactor).catch(() => []);
    return statuses
      .flatMap(({ tools }) => tools)
      .filter(({ name }) => role.serverTools.has(name) && !policy.commands.has(name));
  }

  /**
   * Returns the status of each named server. It starts or connects to those that are enabled and that the role may
   * use, but waits for them only briefly.
   */
  async standings(caller: Caller, names: string[], redactor: Redactor): Promise<Standing[]> {
    const switched = await this.#switched(caller);
    const standingOf = async (server: Server): Promise<Standing> => {
      const off: Standing = {
        server,
        enabled: switched.get(server.name) ?? server.enabled,
        health: 'offline',
        trouble: undefined,
        tools: [],
      };
      if (!off.enabled || !caller.role.serverTools.servers.includes(server.name)) return off;
      try {
        const { session, ways } = await this.sessions.of(caller, server);
        // Listing tools does not restart a local server whose idle container was removed.
        const connecting =
          session.tools && server.kind === 'local'
            ? Promise.resolve()
            : session.getConnection(ways).catch(() => {});
        if (!this.#awaited.has(session)) await settlesWithin(connecting, LIST_WAIT_MS);
        this.#awaited.add(session);
        const tools = redactMcp(session.tools ?? [], redactor).map((tool) => ({
          ...tool,
          name: server.name + SEPARATOR + tool.name,
          inputSchema: withoutHeaders(tool.inputSchema),
        }));
        return { ...off, health: session.health, trouble: redactor.text(session.trouble), tools };
      } catch (error) {
        return { ...off, trouble: redactor.text(messageOf(error)) };
      }
    };
    return Promise.all(names.flatMap((name) => caller.policy.servers.get(name) ?? []).map(standingOf));
  }

  /** Enables or disables a server for the caller's room. Disabling it also ends the room's sessions with it. */
  async switch(caller: Caller, server: Server, on: boolean): Promise<void> {
    await fromStore(this.switches.set(roomOf(caller), server.name, on));
    if (!on) this.sessions.end(roomOf(caller), server.name);
    this.onSwitched(roomOf(caller));
  }

  /** Returns the room's overrides of the policy's `enabled` setting, by server name. */
  #switched(caller: Caller): Promise<Map<string, boolean>> {
    return fromStore(this.switches.of(roomOf(caller)));
  }

  /** Forwards one call, connecting first if necessary. Retries once if the server's session has expired. */
  async #call(server: Server, name: string, args: Record<string, unknown>, context: ActionContext) {
    const { caller, signal } = context;
    const unknown = () => new UnknownTool(server.name + SEPARATOR + name);
    if (!((await this.#switched(caller)).get(server.name) ?? server.enabled)) throw unknown();
    const { session, ways } = await this.sessions.of(caller, server);
    session.calls++;
    let leave: (() => void) | undefined;
    try {
      for (let attempt = 1; ; attempt++) {
        const connection = await unlessAborted(session.getConnection(ways), signal);
        if (!session.tools?.some((tool) => tool.name === name)) throw unknown();
        const labels = this.#labels.get(server.name) ?? new Set();
        if (labels.size < MAX_LABELS) this.#labels.set(server.name, labels.add(name));
        const room = this.rooms.index.find(roomOf(caller));
        leave ??= room && this.rooms.hold(room);
        try {
          return await callServer({ server, session, connection }, name, args, context);
        } catch (error) {
          if (!(error instanceof SessionExpired)) throw error;
          if (attempt === 2) throw session.unavailable();
        }
      }
    } finally {
      leave?.();
      session.calls--;
      session.usedAt = performance.now();
    }
  }
}
