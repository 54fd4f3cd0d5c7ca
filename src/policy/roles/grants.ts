import picomatch from 'picomatch';
import {
  BUILT_IN_TOOL_NAMES,
  BUNDLE_TOOLS,
  FIRST_RELEASE_TOOLS,
  OPERATION_TOOLS,
  PROMPT_TOOL,
  SKILL_TOOL,
  WORKSPACE_TOOLS,
} from '../built-in-tools.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Bundle, Command, Prompt, Role } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import type { RoleEntry } from '../schema/role.ts';
import { ServerGrants, parseServerName } from './server-grants.ts';

/** A glob with the right prefix grants these built-in tools even if it also matches one of the policy's commands. */
const ALWAYS_GRANTED_BY_PREFIX = /^operation_|^room_(info|close)$/;

/** Everything in a policy that can be granted to a role. */
export interface Grantables {
  commands: ReadonlyMap<string, Command>;
  prompts: ReadonlyMap<string, Prompt>;
  resources: Role['resources'];
  servers: ReadonlyMap<string, unknown>;
  /** The entries that a layer has removed, each as `SECTION NAME`. A pattern may name one without causing an error. */
  removed: ReadonlySet<string>;
}

interface SelectionOptions {
  section: string;
  names: ReadonlySet<string>;
  removed: ReadonlySet<string>;
  /** Returns true for a pattern that need not match anything here, such as one for an upstream server's tools. */
  isUnchecked?: (pattern: string) => boolean;
  /** Returns whether a glob that matches a name may select it. By default, it may. */
  canGlobSelect?: (pattern: string, name: string) => boolean;
}

/** Returns the names that a list of names and globs selects. Reports unknown names and globs that match nothing. */
function selectNames(
  patterns: string[],
  { section, names, removed, canGlobSelect = () => true, isUnchecked }: SelectionOptions,
  report: ProblemReport,
): Set<string> {
  const selected = patterns.flatMap((pattern, index) => {
    if (names.has(pattern)) return [pattern];
    if (removed.has(`${section} ${pattern}`)) return [];
    if (isUnchecked?.(pattern))
      return [...names].filter((name) => picomatch(pattern)(name) && canGlobSelect(pattern, name));
    const patternReport = report.at(index);
    if (!picomatch.scan(pattern).isGlob || pattern.startsWith('!')) {
      const fix = pattern.startsWith('!')
        ? ' To leave a tool out, list it under "deny".'
        : didYouMean(pattern, names);
      patternReport.error(`There is no ${section.slice(0, -1)} "${pattern}".${fix}`);
      return [];
    }
    const matches = pattern === '*' ? () => true : picomatch(pattern);
    const matchedNames = [...names].filter((name) => matches(name) && canGlobSelect(pattern, name));
    if (matchedNames.length === 0 && removed.size === 0)
      patternReport.warn(`"${pattern}" matches no ${section.slice(0, -1)}.`);
    return matchedNames;
  });
  return new Set(selected);
}

export function compileBundle(
  name: string,
  entry: { description: string; tools: string[] },
  grantables: Grantables,
  report: ProblemReport,
): Bundle {
  const options = {
    section: 'tools',
    names: new Set(grantables.commands.keys()),
    removed: grantables.removed,
  };
  return {
    name,
    description: entry.description,
    tools: [...selectNames(entry.tools, options, report.at('tools'))],
  };
}

/** Resolves a role's allowlists and its `deny` list into the tools, bundles, prompts and resources that it may use. */
export function resolveGrants(
  role: RoleEntry & { tools: string[] },
  grantables: Grantables & { bundles: ReadonlyMap<string, Bundle> },
  report: ProblemReport,
): Pick<Role, 'tools' | 'bundles' | 'serverTools' | 'prompts' | 'resources'> {
  const { commands, removed } = grantables;
  const selectEntries = <Item>(
    section: 'bundles' | 'prompts' | 'resources',
    items: ReadonlyMap<string, Item>,
  ) => {
    const names = selectNames(
      role[section],
      { section, names: new Set(items.keys()), removed },
      report.at(section),
    );
    return new Map([...items].filter(([name]) => names.has(name)));
  };
  const names = new Set([
    ...commands.keys(),
    ...BUILT_IN_TOOL_NAMES.filter((name) => !removed.has(`tools ${name}`)),
  ]);
  const grantedByAnyGlob = new Set<string>([...commands.keys(), ...WORKSPACE_TOOLS]);
  const impliedOnly = new Set<string>([...BUNDLE_TOOLS, PROMPT_TOOL, SKILL_TOOL]);
  const grantedByPrefix = new Set<string>(FIRST_RELEASE_TOOLS.filter((name) => !impliedOnly.has(name)));

  // A glob grants any other built-in tool only if it starts with that tool's prefix, such as `memory_`, so that none is
  // granted by accident. For the same reason, a glob that matches the policy's own commands, such as `user_*`, grants
  // none of them, except for those in `ALWAYS_GRANTED_BY_PREFIX`.
  const matchesAnyCommand = (pattern: string) =>
    [...commands.keys()].some((name) => picomatch(pattern)(name));
  const canGlobSelect = (pattern: string, name: string) =>
    grantedByAnyGlob.has(name) ||
    (grantedByPrefix.has(name) &&
      pattern.startsWith(name.slice(0, name.indexOf('_') + 1)) &&
      (ALWAYS_GRANTED_BY_PREFIX.test(name) || !matchesAnyCommand(pattern)));
  const isServerPattern = (pattern: string) => grantables.servers.has(parseServerName(pattern) ?? '');
  const isUnchecked = (pattern: string) =>
    isServerPattern(pattern) || removed.has(`servers ${parseServerName(pattern)}`);
  const granted = selectNames(
    role.tools,
    { section: 'tools', names, removed, canGlobSelect, isUnchecked },
    report.at('tools'),
  );
  const denied = selectNames(
    role.deny,
    {
      section: 'tools',
      names,
      removed,
      isUnchecked: (pattern) =>
        isUnchecked(pattern) || (grantables.servers.size > 0 && pattern.includes('*')),
    },
    report.at('deny'),
  );
  const bundles = [...selectEntries('bundles', grantables.bundles).values()]
    .map((bundle) => ({ ...bundle, tools: bundle.tools.filter((name) => !denied.has(name)) }))
    .filter(({ tools }) => tools.length > 0);
  const prompts = selectEntries('prompts', grantables.prompts);

  const grantImplied = (builtIns: readonly string[]) => {
    for (const name of builtIns) if (!commands.has(name)) granted.add(name);
  };
  for (const name of bundles.flatMap(({ tools }) => tools)) granted.add(name);
  if ([...granted].some((name) => commands.has(name) && !denied.has(name))) grantImplied(OPERATION_TOOLS);
  if (bundles.length > 0) grantImplied(BUNDLE_TOOLS);
  if ([...prompts.values()].some(({ asTool }) => asTool)) grantImplied([PROMPT_TOOL]);
  if (role.skill_refs.length > 0) grantImplied([SKILL_TOOL]);
  const tools = new Set([...names].filter((name) => granted.has(name) && !denied.has(name)));
  return {
    tools,
    bundles,
    serverTools: new ServerGrants(role.tools.filter(isServerPattern), role.deny),
    prompts,
    resources: selectEntries('resources', grantables.resources),
  };
}
