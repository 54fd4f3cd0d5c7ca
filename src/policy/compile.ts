import { compileCommand } from './commands/command.ts';
import { compilePrompt, compileResource } from './content.ts';
import type { PolicyReader } from './files/reader.ts';
import { compileBundle } from './grants.ts';
import { compileHook } from './hooks.ts';
import type { Entry, Merged } from './layers.ts';
import { Memo } from './memo.ts';
import { didYouMean } from './names.ts';
import { compileRoute, compileServer } from './outside.ts';
import type { Policy, Route, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { type References, secretsOf } from './references.ts';
import { withParents } from './roles/inheritance.ts';
import { compileRole } from './roles/role.ts';
import { sandboxesInUse } from './sandbox.ts';
import { checkNames, roomRepositories, sandboxEntries, toSandbox } from './sandboxes.ts';
import { DEFAULT_SANDBOX, type ResourceEntry } from './schema/file.ts';
import { DAY } from './schema/parts.ts';
import { checkLimits, warnOfTheUnreached } from './whole.ts';

/** If `limits.workspaces` is not set, a tenant may keep this many workspaces for each room that it may run. */
const WORKSPACES_PER_ROOM = 20;

/** The memo key for the map of all sandboxes. */
const ALL_SANDBOXES = {};

/**
 * Compiles one layer's merged entries into a `Policy`, and checks the references between them. Entries that the layer
 * inherits unchanged are not compiled again.
 */
export class Compiler {
  readonly #memo: Memo;

  constructor(
    private readonly references: References,
    private readonly builtInRoles: Merged['roles'],
    private readonly tenantsRoleNames: Policy['tenantsRoleNames'],
    below?: Memo,
  ) {
    this.#memo = new Memo(below);
  }

  /** Creates the compiler for a child layer, whose files are read with `reader`. */
  above(reader: PolicyReader): Compiler {
    const { references, builtInRoles, tenantsRoleNames } = this;
    return new Compiler(references.withReader(reader), builtInRoles, tenantsRoleNames, this.#memo);
  }

  /** Adds problems to `report` instead of throwing. The result is usable only if no error was reported. */
  compile(written: Merged, report: Report): Policy {
    const merged = {
      ...written,
      roles: this.#memo.once(written.roles, [], () => withParents(written, this.builtInRoles, report)),
    };
    const sandboxes = this.#sandboxes(merged, report);
    const findSandbox = (name: string | undefined, at: Report) => {
      if (name === undefined) return undefined;
      const sandbox = sandboxes.get(name);
      if (sandbox) return sandbox;
      const mend = didYouMean(name, sandboxes.keys()) || ' Add it under "sandboxes".';
      at.at('sandbox').error(`There is no sandbox "${name}".${mend}`);
      return undefined;
    };
    const routes = this.#routes(merged, report);
    const servers = this.#memo.each(merged.servers, [sandboxes], (name, entry) => {
      const at = report.at('servers', name);
      return compileServer(name, entry, findSandbox(entry.value.sandbox, at), this.references, at);
    });
    const findGuidance = (name: string, at: Report) => {
      const text = merged.guidance.get(name)?.value;
      if (text === undefined && !merged.removed.has(`guidance ${name}`))
        at.error(
          `There is no guidance "${name}".${didYouMean(name, merged.guidance.keys()) || ' Add it under "guidance".'}`,
        );
      return text ?? [];
    };

    const commands = this.#memo.each(merged.tools, [sandboxes, merged.guidance], (name, entry) => {
      const at = report.at('tools', name);
      const sandbox = findSandbox(entry.value.sandbox, at);
      const guidance = entry.value.guidance.flatMap((key, index) =>
        findGuidance(key, at.at('guidance', index)),
      );
      return this.#memo.once(entry, [sandbox, ...guidance], () =>
        compileCommand(
          name,
          entry.value,
          {
            sandbox,
            guidance,
            split: (text, place) => this.references.split(text, entry.document.file, place),
          },
          at,
        ),
      );
    });

    const { resources, removed } = this.#resources(merged, commands, report);
    const prompts = this.#memo.each(merged.prompts, [resources], (name, entry) =>
      compilePrompt(name, entry, resources, report.at('prompts', name)),
    );
    const offer = { commands, prompts, resources, servers, removed };
    const bundles = this.#memo.each(merged.bundles, [commands], (name, { value }) =>
      compileBundle(name, value, offer, report.at('bundles', name)),
    );

    const skills = this.#memo.each(merged.skills, [], (_, { value }) => value);
    const around = { ...offer, merged, bundles, routes, skills };
    const roles = this.#memo.once(
      merged.roles,
      [sandboxes, commands, bundles, prompts, resources, servers, routes, skills],
      () => {
        const made = [...merged.roles].flatMap(([name, { value }]) => {
          const [at, before] = [report.at('roles', name), report.findings.length];
          const sandbox =
            findSandbox(value.sandbox ?? 'default', at) ?? toSandbox('default', DEFAULT_SANDBOX, []);
          const role = compileRole(name, value, sandbox, around, at);
          return report.findings.slice(before).some(({ severity }) => severity === 'error') ? [] : role;
        });
        return new Map(made.map((role) => [role.name, role]));
      },
    );
    const hooks = this.#memo.each(merged.hooks, [], (name, entry) =>
      compileHook(name, entry, this.references, report.at('hooks', name)),
    );

    const { idle = 900_000, retain = 7 * DAY } = valuesOf(merged.rooms);
    const { rooms = 50, concurrentCalls = 32, callsPerMinute = 6000, ...more } = valuesOf(merged.limits);
    const { workspaces = rooms * WORKSPACES_PER_ROOM, cpus, memory } = more;
    const limits = { rooms, workspaces, concurrentCalls, callsPerMinute, cpus, memory };
    const originOf: Policy['originOf'] = (section, name) => {
      const entry = merged[section].get(name);
      const { file, line } =
        entry?.document.locate({ severity: 'warning', place: [section, name], message: '', atKey: true }) ??
        {};
      return entry && { layer: entry.layer, file: `${file}:${line}` };
    };
    const secrets = this.#memo.once(commands, [routes, servers, hooks], () =>
      secretsOf([commands, routes, servers, hooks].flatMap((each) => [...each.values()])),
    );
    const policy = {
      commands,
      roles,
      roleNames: new Set([
        ...written.roles.keys(),
        ...[...written.removed].flatMap((each) => /^roles (.*)/.exec(each)?.[1] ?? []),
      ]),
      tenantsRoleNames: this.tenantsRoleNames,
      capabilityAliases: new Map(
        [...merged.capability_aliases].map(([alias, { value }]) => [
          alias.toLowerCase(),
          value.toLowerCase(),
        ]),
      ),
      hooks,
      sandboxes,
      routes,
      servers,
      secrets,
      limits,
      rooms: { idleMs: idle, retainMs: retain },
      originOf,
    };
    checkLimits(limits, sandboxesInUse(policy), report.at('limits'));
    warnOfTheUnreached({ prompts, resources }, [...roles.values()], merged, report);
    return policy;
  }

  #sandboxes(merged: Merged, report: Report): Map<string, Sandbox> {
    return this.#memo.once(
      merged.sandboxes,
      [merged.roles, merged.routes, merged.repositories, merged.rooms.get('repositories')],
      () => {
        checkNames(roomRepositories(merged), ['repositories'], merged, report.at('rooms', 'repositories'));
        const made = sandboxEntries(merged).map(({ name, entry, repositories }) => {
          checkNames(
            entry.network?.routes ?? [],
            ['routes', 'repositories'],
            merged,
            report.at('sandboxes', name, 'network', 'routes'),
          );
          return this.#memo.once(entry, [name, ...repositories], () => toSandbox(name, entry, repositories));
        });
        // Return the same map for the same sandboxes, so that everything memoized on that map is reused.
        return this.#memo.once(
          ALL_SANDBOXES,
          made,
          () => new Map(made.map((sandbox) => [sandbox.name, sandbox])),
        );
      },
    );
  }

  #routes(merged: Merged, report: Report): Map<string, Route> {
    return this.#memo.once(merged.routes, [merged.repositories], () => {
      const made = (['routes', 'repositories'] as const).flatMap((section) =>
        [...merged[section]].map(([name, entry]) => {
          const at = report.at(section, name);
          if (section === 'repositories' && merged.routes.has(name))
            at.error('A route already has this name. Rename the route or the repository.');
          return this.#memo.once(entry, [], () => compileRoute(name, entry, this.references, at));
        }),
      );
      return new Map(made.map((route) => [route.name, route]));
    });
  }

  /** Compiles the resources. If a layer removed a command, the resources that serve its output count as removed too. */
  #resources(merged: Merged, commands: Policy['commands'], report: Report) {
    const commandOf = ({ value }: Entry<ResourceEntry>) =>
      value.tool === undefined ? undefined : commands.get(value.tool);
    const resources = this.#memo.once(merged.resources, [...merged.resources.values()].map(commandOf), () => {
      const made = [...merged.resources].flatMap(
        ([name, entry]) =>
          this.#memo.once(entry, [commandOf(entry)], () =>
            compileResource(name, entry, { ...merged, commands }, report.at('resources', name)),
          ) ?? [],
      );
      return new Map(made.map((resource) => [resource.name, resource]));
    });
    const gone = [...merged.resources.keys()].filter((name) => !resources.has(name));
    return { resources, removed: new Set([...merged.removed, ...gone.map((name) => `resources ${name}`)]) };
  }
}

function valuesOf(entries: ReadonlyMap<string, Entry>): Record<string, number | undefined> {
  return Object.fromEntries(
    [...entries].flatMap(([name, { value }]) => (typeof value === 'number' ? [[name, value]] : [])),
  );
}
