import { createHash } from 'node:crypto';
import { type Caller, roomOf } from '../calls/caller.ts';
import type { Calls } from '../calls/calls.ts';
import type { Notice, Notices } from '../calls/notices.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Role, Server } from '../policy/policy.ts';
import { listPrompts } from './prompts.ts';
import { listPolicyResources } from './policy-resources.ts';

const LISTS = ['tools', 'prompts', 'resources'] as const;
export type List = (typeof LISTS)[number];

/**
 * Tells a caller when its lists of tools, prompts or resources change, for example after a policy reload. A caller is
 * never told about a change that affects only other callers.
 */
export class ListChanges {
  /** Cached by role, so that the lists are hashed only once for all watchers that share the role. */
  readonly #digests = new WeakMap<Role, Record<List, string>>();

  constructor(
    private readonly policies: PolicySource,
    private readonly calls: Calls,
    private readonly notices: Notices,
  ) {}

  /** Calls `onChange` with the name of each list that changes. Returns a function that stops watching. */
  watch(caller: Caller, onChange: (list: List) => void): () => void {
    // A dynamic role changes when its root role does, so watch the root role.
    const name = caller.role.root ?? caller.role.name;
    let known = this.#digestsOf({ ...caller, role: caller.policy.roles.get(name) ?? caller.role });
    const compare = () => {
      const policy = this.policies.current.of(roomOf(caller));
      const role = policy.roles.get(name);
      const [before, now] = [known, role && this.#digestsOf({ ...caller, policy, role })];
      known = now;
      for (const list of LISTS) if (before?.[list] !== now?.[list]) onChange(list);
    };
    // The policy may have changed after the caller was authenticated.
    setImmediate(compare);
    const hear = ({ kind }: Notice) => {
      if (kind === 'presets' || (kind === 'tools' && caller.role.serverTools.servers.length > 0))
        onChange('tools');
    };
    const stops = [this.policies.onChange(compare), this.notices.listen(caller.tenant, caller.room, hear)];
    return () => stops.forEach((stop) => stop());
  }

  #digestsOf(caller: Caller): Record<List, string> | undefined {
    const { role } = caller;
    if (this.#digests.has(role)) return this.#digests.get(role);
    const digest = (value: unknown) => createHash('sha256').update(JSON.stringify(value)).digest('base64');
    const describe = (server?: Server) =>
      server && [server.name, server.enabled, server.kind === 'local' ? server.argv : server.url];
    const digests = {
      tools: digest([
        this.calls.listFor(caller),
        role.bundles,
        role.serverTools.servers.map((name) => describe(caller.policy.servers.get(name))),
      ]),
      prompts: digest([listPrompts(role), role.prompt]),
      resources: digest(listPolicyResources(role)),
    };
    this.#digests.set(role, digests);
    return digests;
  }
}
