import { Refusal } from '../errors.ts';
import type { Command, Policy, Role } from '../policy/policy.ts';
import { type DynamicRole, resolveDynamicRole } from '../policy/roles/dynamic-role.ts';
import { resolvePreset, type Preset } from '../policy/roles/preset.ts';
import type { DefinitionStore, DefinitionScope } from '../store/table-stores/definition-store.ts';
import type { Caller } from './caller.ts';
import { refuseOnStoreError } from './audit/audit-writer.ts';

export const roleScope = (tenant: string): DefinitionScope<DynamicRole> => ({
  tenant,
  kind: 'role',
  scope: '',
});
export const promptScope = (tenant: string): DefinitionScope<string> => ({
  tenant,
  kind: 'prompt',
  scope: '',
});
export const presetScope = ({ tenant, room }: Caller): DefinitionScope<Preset> => ({
  tenant,
  kind: 'preset',
  scope: room,
});

/**
 * Returns whether the policy defines this role in any of the tenant's rooms. All rooms count, because a token can
 * name several.
 */
export const isPolicyRole = ({ roleNames, roleNamesByTenant }: Policy, tenant: string, name: string) =>
  roleNames.has(name) || roleNamesByTenant.get(tenant)?.has(name) === true;

const isGrantedToAnyRole = ({ roles }: Policy, tool: string) =>
  [...roles.values()].some(({ tools }) => tools.has(tool));

/**
 * Reads the roles, presets and prompts that agents created at run time, limited to what the current policy allows. A
 * call that uses only the policy's own roles and tools never queries the store.
 */
export class RuntimeDefinitions {
  constructor(readonly store: DefinitionStore) {}

  /** Returns the first of `names` that is a role of the policy, or else the first that is a dynamic role. */
  async findRole(policy: Policy, tenant: string, names: string[]): Promise<Role | undefined> {
    // A role that failed to load does not fall back to the next name, which might have more rights.
    const policyRoleName = names.find((name) => policy.roleNames.has(name));
    if (policyRoleName !== undefined) return policy.roles.get(policyRoleName);
    const dynamicRoles = await this.listDynamicRoles(policy, tenant, names.slice(0, 200));
    return names.map((name) => dynamicRoles.find((role) => role.name === name)).find(Boolean);
  }

  async listDynamicRoles(policy: Policy, tenant: string, names?: string[]): Promise<Role[]> {
    return (await refuseOnStoreError(this.store.list(roleScope(tenant), names))).flatMap(
      (stored) => (!isPolicyRole(policy, tenant, stored.name) && resolveDynamicRole(policy, stored)) || [],
    );
  }

  /** Returns the room's presets that the caller is allowed to run. */
  async listPresets(caller: Caller, name?: string): Promise<{ preset: Preset; command: Command }[]> {
    const { policy, tenant, role } = caller;
    if (!isGrantedToAnyRole(policy, 'command_set')) return [];
    const saved = await refuseOnStoreError(
      this.store.list(presetScope(caller), name === undefined ? undefined : [name]),
    );
    const usable = saved.map(async (preset) => {
      const command = resolvePreset(
        policy,
        preset,
        await this.findRole(policy, tenant, [preset.maker]),
        role,
      );
      return command ? [{ preset, command }] : [];
    });
    return (await Promise.all(usable)).flat();
  }

  /**
   * Returns the call that a preset stands for, or `undefined` if there is no such preset. Throws a `Refusal` if
   * `args` sets an argument that the preset fixes.
   */
  async expandPreset(
    caller: Caller,
    name: string,
    args: Record<string, unknown>,
  ): Promise<{ name: string; args: Record<string, unknown> } | undefined> {
    const [{ preset } = {}] = await this.listPresets(caller, name);
    const fixedKey =
      preset && Object.keys(args).find((key) => args[key] !== null && Object.hasOwn(preset.arguments, key));
    if (fixedKey)
      throw new Refusal(
        'invalid_arguments',
        `The preset has fixed "${fixedKey}". To set it yourself, call ${preset.tool}.`,
      );
    return preset && { name: preset.tool, args: { ...args, ...preset.arguments } };
  }

  async findUserPrompt({ policy, tenant, subject }: Caller): Promise<string | undefined> {
    return isGrantedToAnyRole(policy, 'user_set_prompt')
      ? (await this.store.list(promptScope(tenant), [subject]))[0]
      : undefined;
  }
}
