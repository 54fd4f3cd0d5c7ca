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

const ALWAYS_BY_PREFIX = /^operation_|^room_(info|close)$/;

/** What a policy has to grant. */
export interface Offer {
  commands: ReadonlyMap<string, Command>;
  prompts: ReadonlyMap<string, Prompt>;
  resources: Role['resources'];
  servers: ReadonlyMap<string, unknown>;
  removed: ReadonlySet<string>;
}

interface Choice {
  section: string;
  names: ReadonlySet<string>;
  removed: ReadonlySet<string>;
  /** Patterns that are another's to judge. */
  passesOver?: (pattern: string) => boolean;
  reaches?: (pattern: string, name: string) => boolean;
}

/** The names that a list of names and globs picks. */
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

  // A glob reaches the other built-in tools only by their prefix, so that no later one is granted by accident.
  // Nor does one that is written for the policy's own commands, such as `user_*`, reach more than it ever did.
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

  const bring = (builtIns: readonly string[]) =>
    builtIns.forEach((name) => commands.has(name) || granted.add(name));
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
