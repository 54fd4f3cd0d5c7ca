import picomatch from 'picomatch';
import { didYouMean } from './names.ts';
import type { Report } from './problems.ts';
import type { RoleEntry } from './schema.ts';

/** With the policy's commands, all that a bare `*` grants, in this release and in every later one. */
const WORKSPACE_TOOLS = [
  'workspace_read',
  'workspace_write',
  'workspace_edit',
  'workspace_list',
  'workspace_search',
  'workspace_delete',
] as const;

/** These come with any command. */
const OPERATION_TOOLS = [
  'operation_status',
  'operation_wait',
  'operation_cancel',
  'operation_output',
] as const;

export const BUILT_INS = [...WORKSPACE_TOOLS, ...OPERATION_TOOLS, 'room_info', 'room_close'] as const;
export type BuiltInName = (typeof BUILT_INS)[number];

/** The names that a role's `tools` grants and its `deny` leaves, commands first. */
export function grantedTools(role: RoleEntry, commands: ReadonlySet<string>, report: Report): Set<string> {
  const all = new Set([...commands, ...BUILT_INS]);
  const open = new Set<string>([...commands, ...WORKSPACE_TOOLS]);

  const matching = (key: 'tools' | 'deny', reaches: (pattern: string, name: string) => boolean) => {
    const names = role[key].flatMap((pattern, index) => {
      if (all.has(pattern)) return [pattern];
      const at = report.at(key, index);
      if (!picomatch.scan(pattern).isGlob || pattern.startsWith('!')) {
        const mend = pattern.startsWith('!')
          ? ' To leave a tool out, list it under "deny".'
          : didYouMean(pattern, all);
        at.error(`There is no tool "${pattern}".${mend}`);
        return [];
      }
      const matches = picomatch(pattern);
      const found = [...all].filter((name) => matches(name) && reaches(pattern, name));
      if (found.length === 0) at.warn(`"${pattern}" matches no tool.`);
      return found;
    });
    return new Set(names);
  };

  // A glob reaches the other built-in tools only by their prefix, so that no later one is granted by accident.
  const prefixOf = (name: string) => name.slice(0, name.indexOf('_') + 1);
  const granted = matching('tools', (pattern, name) => open.has(name) || pattern.startsWith(prefixOf(name)));
  const denied = matching('deny', () => true);
  if ([...granted].some((name) => commands.has(name) && !denied.has(name))) {
    for (const name of OPERATION_TOOLS) if (!commands.has(name)) granted.add(name);
  }
  return new Set([...all].filter((name) => granted.has(name) && !denied.has(name)));
}
