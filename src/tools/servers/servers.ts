import { type Caller, roomOf } from '../../calls/caller.ts';
import { UnknownTool } from '../../calls/calls.ts';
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

/** A list waits this long for a server that has never answered. One that takes longer brings `list_changed`. */
const LIST_WAIT_MS = 4000;
/** A room can take a local server over, and invent names. Only so many of each server's become labels of metrics. */
const MAX_LABELS = 200;

export interface Standing {
  server: Server;
  enabled: boolean;
  health: Health;
  trouble: string | undefined;
  tools: Listing[];
}

/** The gateway mirrors such a parameter into its own request, and reads none from a client's. */
const withoutHeaders = (schema: Listing['inputSchema']) =>
  JSON.parse(
    JSON.stringify(schema, (key, value: unknown) => (key === 'x-mcp-header' ? undefined : value)),
  ) as Listing['inputSchema'];

/** Other MCP servers' tools, as `<server>__<tool>`. */
export class Servers {
  readonly #labels = new Map<string, Set<string>>();
  /** The sessions for which a list has waited once. */
  readonly #awaited = new WeakSet<object>();

  constructor(
    private readonly sessions: Sessions,
    private readonly switches: SwitchRecords,
    private readonly rooms: Rooms,
    private readonly onSwitched: (room: { tenant: string; name: string }) => void,
  ) {}

  /** Whether the server has such a tool is found out when it is called. */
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

  /** Of the servers that are on, the tools that the caller is granted. */
  async listFor(caller: Caller, redactor: Redactor): Promise<Listing[]> {
    const { role, policy } = caller;
    if (role.serverTools.servers.length === 0) return [];
    const standings = await this.standings(caller, role.serverTools.servers, redactor).catch(() => []);
    return standings
      .flatMap(({ tools }) => tools)
      .filter(({ name }) => role.serverTools.has(name) && !policy.commands.has(name));
  }

  /** It starts those of the named servers that are on, and waits only a moment. */
  async standings(caller: Caller, names: string[], redactor: Redactor): Promise<Standing[]> {
    const switched = await this.#switched(caller);
    const standingOf = async (server: Server): Promise<Standing> => {
      const off = {
        server,
        enabled: switched.get(server.name) ?? server.enabled,
        health: 'offline' as const,
        trouble: undefined,
        tools: [],
      };
      if (!off.enabled || !caller.role.serverTools.servers.includes(server.name)) return off;
      try {
        const { session, ways } = await this.sessions.of(caller, server);
        // A server whose container has gone for idleness is not woken by a list.
        const connecting =
          session.tools && server.kind === 'local'
            ? Promise.resolve()
            : session.connection(ways).catch(() => {});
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

  async switch(caller: Caller, server: Server, on: boolean): Promise<void> {
    await fromStore(this.switches.set(roomOf(caller), server.name, on));
    if (!on) this.sessions.end(roomOf(caller), server.name);
    this.onSwitched(roomOf(caller));
  }

  #switched(caller: Caller): Promise<Map<string, boolean>> {
    return fromStore(this.switches.of(roomOf(caller)));
  }

  async #call(server: Server, name: string, args: Record<string, unknown>, context: ActionContext) {
    const { caller, signal } = context;
    const unknown = () => new UnknownTool(server.name + SEPARATOR + name);
    if (!((await this.#switched(caller)).get(server.name) ?? server.enabled)) throw unknown();
    const { session, ways } = await this.sessions.of(caller, server);
    session.calls++;
    let leave: (() => void) | undefined;
    try {
      for (let attempt = 1; ; attempt++) {
        const connection = await unlessAborted(session.connection(ways), signal);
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
