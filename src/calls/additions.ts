import { Refusal } from '../errors.ts';
import type { Command, Policy, Role } from '../policy/policy.ts';
import { type MadeRole, roleUnder } from '../policy/roles/made-roles.ts';
import { commandUnder, type Preset } from '../policy/roles/presets.ts';
import type { AdditionRecords, Shelf } from '../store/addition-records.ts';
import type { Caller } from './caller.ts';
import { fromStore } from './recorder.ts';

export const rolesOf = (tenant: string): Shelf<MadeRole> => ({ tenant, kind: 'role', scope: '' });
export const promptsOf = (tenant: string): Shelf<string> => ({ tenant, kind: 'prompt', scope: '' });
export const presetsOf = ({ tenant, room }: Caller): Shelf<Preset> => ({
  tenant,
  kind: 'preset',
  scope: room,
});

/**
 * Returns whether the policy defines this role in any of the tenant's rooms. All rooms count, because a token can
 * name several.
 */
export const isPolicysRole = ({ roleNames, tenantsRoleNames }: Policy, tenant: string, name: string) =>
  roleNames.has(name) || tenantsRoleNames.get(tenant)?.has(name) === true;

const grantsAnyone = ({ roles }: Policy, tool: string) =>
  [...roles.values()].some(({ tools }) => tools.has(tool));

/**
 * Reads the roles, presets and prompts that agents created at run time, limited to what the current policy allows. A
 * call that uses only the policy's own roles and tools never queries the store.
 */
export class Additions {
  constructor(readonly records: AdditionRecords) {}

  /** Returns the first of `names` that is a role of the policy, or else the first that is a dynamic role. */
  async findRole(policy: Policy, tenant: string, names: string[]): Promise<Role | undefined> {
    // A role that failed to load does not fall back to the next name, which might have more rights.
    const own = names.find((name) => policy.roleNames.has(name));
    if (own !== undefined) return policy.roles.get(own);
    const made = await this.madeRoles(policy, tenant, names.slice(0, 200));
    return names.map((name) => made.find((role) => role.name === name)).find(Boolean);
  }

  async madeRoles(policy: Policy, tenant: string, names?: string[]): Promise<Role[]> {
    return (await fromStore(this.records.all(rolesOf(tenant), names))).flatMap(
      (made) => (!isPolicysRole(policy, tenant, made.name) && roleUnder(policy, made)) || [],
    );
  }

  /** Returns the room's presets that the caller is allowed to run. */
  async presets(caller: Caller, name?: string): Promise<{ preset: Preset; command: Command }[]> {
    const { policy, tenant, role } = caller;
    if (!grantsAnyone(policy, 'command_set')) return [];
    const saved = await fromStore(
      this.records.all(presetsOf(caller), name === undefined ? undefined : [name]),
    );
    const found = saved.map(async (preset) => {
      const command = commandUnder(policy, preset, await this.findRole(policy, tenant, [preset.maker]), role);
      return command ? [{ preset, command }] : [];
    });
    return (await Promise.all(found)).flat();
  }

  /**
   * Returns the call that a preset stands for, or `undefined` if there is no such preset. Throws a `Refusal` if
   * `args` sets an argument that the preset fixes.
   */
  async expand(
    caller: Caller,
    name: string,
    args: Record<string, unknown>,
  ): Promise<{ name: string; args: Record<string, unknown> } | undefined> {
    const [{ preset } = {}] = await this.presets(caller, name);
    const fixed = preset && Object.keys(args).find((key) => Object.hasOwn(preset.arguments, key));
    if (fixed)
      throw new Refusal(
        'invalid_arguments',
        `The preset has fixed "${fixed}". To set it yourself, call ${preset.tool}.`,
      );
    return preset && { name: preset.tool, args: { ...args, ...preset.arguments } };
  }

  async ownPrompt({ policy, tenant, subject }: Caller): Promise<string | undefined> {
    return grantsAnyone(policy, 'user_set_prompt')
      ? (await this.records.all(promptsOf(tenant), [subject]))[0]
      : undefined;
  }
}
