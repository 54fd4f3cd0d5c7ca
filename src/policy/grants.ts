import picomatch from 'picomatch';
import {
  BUILT_INS,
  BUNDLE_TOOLS,
  OPERATION_TOOLS,
  PROMPT_TOOL,
  SKILL_TOOL,
  WORKSPACE_TOOLS,
} from './built-ins.ts';
import { didYouMean } from './names.ts';
import type { Bundle, Command, Prompt, Role } from './policy.ts';
import type { Report } from './problems.ts';
import type { RoleEntry } from './schema/role.ts';
import { ServerGrants, serverOf } from './server-grants.ts';

/** A glob with the right prefix grants these built-in tools even if it also matches one of the policy's commands. */
const ALWAYS_BY_PREFIX = /^operation_|^room_(info|close)$/;

/** Everything in a policy that can be granted to a role. */
export interface Offer {
  commands: ReadonlyMap<string, Command>;
  prompts: ReadonlyMap<string, Prompt>;
  resources: Role['resources'];
  servers: ReadonlyMap<string, unknown>;
  /** The entries that a layer has removed, each as `SECTION NAME`. A pattern may name one without causing an error. */
  removed: ReadonlySet<string>;
}

interface Choice {
  section: string;
  names: ReadonlySet<string>;
  removed: ReadonlySet<string>;
  /** Returns true for a pattern that need not match anything here, such as one for an upstream server's tools. */
  passesOver?: (pattern: string) => boolean;
  /** Returns whether a glob that matches a name may select it. By default, it may. */
  reaches?: (pattern: string, name: string) => boolean;
}

/** Returns the names that a list of names and globs selects. Reports unknown names and globs that match nothing. */
function pick(
  patterns: string[],
  { section, names, removed, reaches = () => true, passesOver }: Choice,
  report: Report,
): Set<string> {
  const picked = patterns.flatMap((pattern, index) => {
    if (names.has(pattern)) return [pattern];
    if (removed.has(`${section} ${pattern}`)) return [];
    if (passesOver?.(pattern))
      return [...names].filter((name) => picomatch(pattern)(name) && reaches(pattern, name));
    const at = report.at(index);
    if (!picomatch.scan(pattern).isGlob || pattern.startsWith('!')) {
      const mend = pattern.startsWith('!')
        ? ' To leave a tool out, list it under "deny".'
        : didYouMean(pattern, names);
      at.error(`There is no ${section.slice(0, -1)} "${pattern}".${mend}`);
      return [];
    }
    const matches = pattern === '*' ? () => true : picomatch(pattern);
    const found = [...names].filter((name) => matches(name) && reaches(pattern, name));
    if (found.length === 0 && removed.size === 0) at.warn(`"${pattern}" matches no ${section.slice(0, -1)}.`);
    return found;
  });
  return new Set(picked);
}

export function compileBundle(
  name: string,
  entry: { description: string; tools: string[] },
  offer: Offer,
  report: Report,
): Bundle {
  const choice = { section: 'tools', names: new Set(offer.commands.keys()), removed: offer.removed };
  return { name, description: entry.description, tools: [...pick(entry.tools, choice, report.at('tools'))] };
}

/** Resolves a role's allowlists and its `deny` list into the tools, bundles, prompts and resources that it may use. */
export function grantsOf(
  role: RoleEntry & { tools: string[] },
  offer: Offer & { bundles: ReadonlyMap<string, Bundle> },
  report: Report,
): Pick<Role, 'tools' | 'bundles' | 'serverTools' | 'prompts' | 'resources'> {
  const { commands, removed } = offer;
  const chosen = <Thing>(
    section: 'bundles' | 'prompts' | 'resources',
    things: ReadonlyMap<string, Thing>,
  ) => {
    const names = pick(
      role[section],
      { section, names: new Set(things.keys()), removed },
      report.at(section),
    );
    return new Map([...things].filter(([name]) => names.has(name)));
  };
  const names = new Set([...commands.keys(), ...BUILT_INS.filter((name) => !removed.has(`tools ${name}`))]);
  const open = new Set<string>([...commands.keys(), ...WORKSPACE_TOOLS]);
  const implied = new Set<string>([...BUNDLE_TOOLS, PROMPT_TOOL, SKILL_TOOL]);

  // A glob grants any other built-in tool only if it starts with that tool's prefix, such as `memory_`, so that a tool
  // added in a later release is not granted by accident. For the same reason, a glob that matches the policy's own
  // commands, such as `user_*`, grants none of them, except for those in `ALWAYS_GRANTED_BY_PREFIX`.
  const isForCommands = (pattern: string) => [...commands.keys()].some((name) => picomatch(pattern)(name));
  const reaches = (pattern: string, name: string) =>
    open.has(name) ||
    (!implied.has(name) &&
      pattern.startsWith(name.slice(0, name.indexOf('_') + 1)) &&
      (ALWAYS_BY_PREFIX.test(name) || !isForCommands(pattern)));
  const isServers = (pattern: string) => offer.servers.has(serverOf(pattern) ?? '');
  const passesOver = (pattern: string) => isServers(pattern) || removed.has(`servers ${serverOf(pattern)}`);
  const granted = pick(
    role.tools,
    { section: 'tools', names, removed, reaches, passesOver },
    report.at('tools'),
  );
  const denied = pick(
    role.deny,
    {
      section: 'tools',
      names,
      removed,
      passesOver: (pattern) => passesOver(pattern) || (offer.servers.size > 0 && pattern.includes('*')),
    },
    report.at('deny'),
  );
  const bundles = [...chosen('bundles', offer.bundles).values()]
    .map((bundle) => ({ ...bundle, tools: bundle.tools.filter((name) => !denied.has(name)) }))
    .filter(({ tools }) => tools.length > 0);
  const prompts = chosen('prompts', offer.prompts);

  const bring = (builtIns: readonly string[]) => {
    for (const name of builtIns) if (!commands.has(name)) granted.add(name);
  };
  for (const name of bundles.flatMap(({ tools }) => tools)) granted.add(name);
  if ([...granted].some((name) => commands.has(name) && !denied.has(name))) bring(OPERATION_TOOLS);
  if (bundles.length > 0) bring(BUNDLE_TOOLS);
  if ([...prompts.values()].some(({ asTool }) => asTool)) bring([PROMPT_TOOL]);
  if (role.skill_refs.length > 0) bring([SKILL_TOOL]);
  const tools = new Set([...names].filter((name) => granted.has(name) && !denied.has(name)));
  return {
    tools,
    bundles,
    serverTools: new ServerGrants(role.tools.filter(isServers), role.deny),
    prompts,
    resources: chosen('resources', offer.resources),
  };
}
