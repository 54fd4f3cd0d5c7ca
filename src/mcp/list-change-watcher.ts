import { createHash } from 'node:crypto';
import { type Caller, toRoomKey } from '../calls/caller.ts';
import type { ToolDispatcher } from '../calls/tool-dispatcher.ts';
import type { GatewayEvent, EventBus } from '../calls/event-bus.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import type { Role, UpstreamMcpServer } from '../policy/policy.ts';
import { listPrompts } from './prompts.ts';
import { listPolicyResources } from './resources/policy-resources.ts';

const LIST_NAMES = ['tools', 'prompts', 'resources'] as const;
export type McpListName = (typeof LIST_NAMES)[number];

/**
 * Tells a caller when its lists of tools, prompts or resources change, for example after a policy reload. A caller is
 * never told about a change that affects only other callers.
 */
export class ListChangeWatcher {
  /** Cached by role, so that the lists are hashed only once for all watchers that share the role. */
  readonly #digests = new WeakMap<Role, Record<McpListName, string>>();

  constructor(
    private readonly policies: PolicySource,
    private readonly dispatcher: ToolDispatcher,
    private readonly events: EventBus,
  ) {}

  /** Calls `onChange` with the name of each list that changes. Returns a function that stops watching. */
  watch(caller: Caller, onChange: (list: McpListName) => void): () => void {
    // A dynamic role changes when its root role does, so watch the root role.
    const roleName = caller.role.root ?? caller.role.name;
    let lastDigests = this.#hashLists({ ...caller, role: caller.policy.roles.get(roleName) ?? caller.role });
    const checkForChanges = () => {
      const policy = this.policies.current.resolve(toRoomKey(caller));
      const role = policy.roles.get(roleName);
      const [before, now] = [lastDigests, role && this.#hashLists({ ...caller, policy, role })];
      lastDigests = now;
      for (const list of LIST_NAMES) if (before?.[list] !== now?.[list]) onChange(list);
    };
    // The policy may have changed after the caller was authenticated.
    setImmediate(checkForChanges);
    const onEvent = ({ kind }: GatewayEvent) => {
      if (kind === 'presets' || (kind === 'tools' && caller.role.serverTools.servers.length > 0))
        onChange('tools');
    };
    const unsubscribers = [
      this.policies.onChange(checkForChanges),
      this.events.subscribe(caller.tenant, caller.room, onEvent),
    ];
    return () => unsubscribers.forEach((unsubscribe) => unsubscribe());
  }

  #hashLists(caller: Caller): Record<McpListName, string> | undefined {
    const { role } = caller;
    if (this.#digests.has(role)) return this.#digests.get(role);
    const digest = (value: unknown) => createHash('sha256').update(JSON.stringify(value)).digest('base64');
    const describeServer = (server?: UpstreamMcpServer) =>
      server && [server.name, server.enabled, server.kind === 'local' ? server.argv : server.url];
    const digests = {
      tools: digest([
        this.dispatcher.listStaticTools(caller),
        role.bundles,
        role.serverTools.servers.map((name) => describeServer(caller.policy.servers.get(name))),
      ]),
      prompts: digest([listPrompts(role), role.prompt]),
      resources: digest(listPolicyResources(role)),
    };
    this.#digests.set(role, digests);
    return digests;
  }
}
