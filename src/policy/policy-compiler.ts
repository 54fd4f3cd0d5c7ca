import { compileCommand } from './commands/compile-command.ts';
import { compilePrompt, compileResource } from './content/compile-content.ts';
import type { PolicyReader } from './files/policy-reader.ts';
import { compileBundle } from './roles/grants.ts';
import { compileWebhook } from './webhooks/compile-webhook.ts';
import type { LayerEntry, MergedEntries } from './layers/layer.ts';
import { Memo } from '../util/memo.ts';
import { didYouMean } from '../util/message-text.ts';
import { compileRoute, compileServer } from './upstreams.ts';
import type { Policy, UpstreamRoute, Sandbox } from './policy.ts';
import type { ProblemReport } from './problems.ts';
import { type ReferenceResolver, mergeSecrets } from './references/reference-resolver.ts';
import { resolveInheritance } from './roles/inheritance.ts';
import { compileRole } from './roles/compile-role.ts';
import { listSandboxesInUse } from './sandboxes/resolve-sandbox.ts';
import {
  reportUnknownNames,
  listRoomRepositories,
  listSandboxEntries,
  compileSandbox,
} from './sandboxes/compile-sandbox.ts';
import { DEFAULT_SANDBOX, type ResourceEntry } from './schema/policy-file.ts';
import { DAY_MS } from './schema/building-blocks.ts';
import { reportInsufficientLimits, warnAboutUnreachableEntries } from './cross-validation.ts';

/** If `limits.workspaces` is not set, a tenant may keep this many workspaces for each room that it may run. */
const WORKSPACES_PER_ROOM = 20;

/** The memo key for the map of all sandboxes. */
const ALL_SANDBOXES = {};

/**
 * Compiles one layer's merged entries into a `Policy`, and checks the references between them. Entries that the layer
 * inherits unchanged are not compiled again.
 */
export class PolicyCompiler {
  readonly #memo: Memo;

  constructor(
    private readonly references: ReferenceResolver,
    private readonly builtInRoles: MergedEntries['roles'],
    private readonly roleNamesByTenant: Policy['roleNamesByTenant'],
    parentMemo?: Memo,
  ) {
    this.#memo = new Memo(parentMemo);
  }

  /** Creates the compiler for a child layer, whose files are read with `reader`. */
  createChild(reader: PolicyReader): PolicyCompiler {
    const { references, builtInRoles, roleNamesByTenant } = this;
    return new PolicyCompiler(references.withReader(reader), builtInRoles, roleNamesByTenant, this.#memo);
  }

  /** Adds problems to `report` instead of throwing. The result is usable only if no error was reported. */
  compile(unresolved: MergedEntries, report: ProblemReport): Policy {
    const merged = {
      ...unresolved,
      roles: this.#memo.getOrCompute(unresolved.roles, [], () =>
        resolveInheritance(unresolved, this.builtInRoles, report),
      ),
    };
    const sandboxes = this.#compileSandboxes(merged, report);
    const findSandbox = (name: string | undefined, entryReport: ProblemReport) => {
      if (name === undefined) return undefined;
      const sandbox = sandboxes.get(name);
      if (sandbox) return sandbox;
      const fix = didYouMean(name, sandboxes.keys()) || ' Add it under "sandboxes".';
      entryReport.at('sandbox').error(`There is no sandbox "${name}".${fix}`);
      return undefined;
    };
    const routes = this.#compileRoutes(merged, report);
    const servers = this.#memo.mapValues(merged.servers, [sandboxes], (name, entry) => {
      const serverReport = report.at('servers', name);
      return compileServer(
        name,
        entry,
        findSandbox(entry.value.sandbox, serverReport),
        this.references,
        serverReport,
      );
    });
    const findGuidance = (name: string, keyReport: ProblemReport) => {
      const text = merged.guidance.get(name)?.value;
      if (text === undefined && !merged.removed.has(`guidance ${name}`))
        keyReport.error(
          `There is no guidance "${name}".${didYouMean(name, merged.guidance.keys()) || ' Add it under "guidance".'}`,
        );
      return text ?? [];
    };

    const commands = this.#memo.mapValues(merged.tools, [sandboxes, merged.guidance], (name, entry) => {
      const toolReport = report.at('tools', name);
      const sandbox = findSandbox(entry.value.sandbox, toolReport);
      const guidance = entry.value.guidance.flatMap((key, index) =>
        findGuidance(key, toolReport.at('guidance', index)),
      );
      return this.#memo.getOrCompute(entry, [sandbox, ...guidance], () =>
        compileCommand(
          name,
          entry.value,
          {
            sandbox,
            guidance,
            splitReferences: (text, textReport) =>
              this.references.split(text, entry.document.file, textReport),
          },
          toolReport,
        ),
      );
    });

    const { resources, removed } = this.#compileResources(merged, commands, report);
    const prompts = this.#memo.mapValues(merged.prompts, [resources], (name, entry) =>
      compilePrompt(name, entry, resources, report.at('prompts', name)),
    );
    const grantables = { commands, prompts, resources, servers, removed };
    const bundles = this.#memo.mapValues(merged.bundles, [commands], (name, { value }) =>
      compileBundle(name, value, grantables, report.at('bundles', name)),
    );

    const skills = this.#memo.mapValues(merged.skills, [], (_, { value }) => value);
    const roleContext = { ...grantables, merged, bundles, routes, skills };
    const roles = this.#memo.getOrCompute(
      merged.roles,
      [sandboxes, commands, bundles, prompts, resources, servers, routes, skills],
      () => {
        const compiledRoles = [...merged.roles].flatMap(([name, { value }]) => {
          const [roleReport, earlierProblemCount] = [report.at('roles', name), report.problems.length];
          const sandbox =
            findSandbox(value.sandbox ?? 'default', roleReport) ??
            compileSandbox('default', DEFAULT_SANDBOX, []);
          const role = compileRole(name, value, sandbox, roleContext, roleReport);
          return report.problems.slice(earlierProblemCount).some(({ severity }) => severity === 'error')
            ? []
            : role;
        });
        return new Map(compiledRoles.map((role) => [role.name, role]));
      },
    );
    const webhooks = this.#memo.mapValues(merged.hooks, [], (name, entry) =>
      compileWebhook(name, entry, this.references, report.at('hooks', name)),
    );

    const { idle = 900_000, retain = 7 * DAY_MS } = pickNumbers(merged.rooms);
    const {
      rooms = 50,
      concurrentCalls = 32,
      callsPerMinute = 6000,
      ...otherLimits
    } = pickNumbers(merged.limits);
    const { workspaces = rooms * WORKSPACES_PER_ROOM, cpus, memory } = otherLimits;
    const limits = { rooms, workspaces, concurrentCalls, callsPerMinute, cpus, memory };
    const findOrigin: Policy['findOrigin'] = (section, name) => {
      const entry = merged[section].get(name);
      const { file, line } =
        entry?.document.locate({
          severity: 'warning',
          yamlPath: [section, name],
          message: '',
          atKey: true,
        }) ?? {};
      return entry && { layer: entry.layer, file: `${file}:${line}` };
    };
    const secrets = this.#memo.getOrCompute(commands, [routes, servers, webhooks], () =>
      mergeSecrets([commands, routes, servers, webhooks].flatMap((section) => [...section.values()])),
    );
    const policy = {
      commands,
      roles,
      roleNames: new Set([
        ...unresolved.roles.keys(),
        ...[...unresolved.removed].flatMap((removedKey) => /^roles (.*)/.exec(removedKey)?.[1] ?? []),
      ]),
      roleNamesByTenant: this.roleNamesByTenant,
      capabilityAliases: new Map(
        [...merged.capability_aliases].map(([alias, { value }]) => [
          alias.toLowerCase(),
          value.toLowerCase(),
        ]),
      ),
      webhooks,
      sandboxes,
      routes,
      servers,
      secrets,
      limits,
      rooms: { idleMs: idle, retainMs: retain },
      toolDefaults: this.#memo.mapValues(merged.toolDefaults, [], (_, { value }) => value),
      resultFormat: merged.mcp.get('results')?.value ?? 'structured',
      findOrigin,
    };
    reportInsufficientLimits(limits, listSandboxesInUse(policy), report.at('limits'));
    warnAboutUnreachableEntries({ prompts, resources }, [...roles.values()], merged, report);
    return policy;
  }

  #compileSandboxes(merged: MergedEntries, report: ProblemReport): Map<string, Sandbox> {
    return this.#memo.getOrCompute(
      merged.sandboxes,
      [merged.roles, merged.routes, merged.repositories, merged.rooms.get('repositories')],
      () => {
        reportUnknownNames(
          listRoomRepositories(merged),
          ['repositories'],
          merged,
          report.at('rooms', 'repositories'),
        );
        const sandboxes = listSandboxEntries(merged).map(({ name, entry, repositories }) => {
          reportUnknownNames(
            entry.network?.routes ?? [],
            ['routes', 'repositories'],
            merged,
            report.at('sandboxes', name, 'network', 'routes'),
          );
          return this.#memo.getOrCompute(entry, [name, ...repositories], () =>
            compileSandbox(name, entry, repositories),
          );
        });
        // Return the same map for the same sandboxes, so that everything memoized on that map is reused.
        return this.#memo.getOrCompute(
          ALL_SANDBOXES,
          sandboxes,
          () => new Map(sandboxes.map((sandbox) => [sandbox.name, sandbox])),
        );
      },
    );
  }

  #compileRoutes(merged: MergedEntries, report: ProblemReport): Map<string, UpstreamRoute> {
    return this.#memo.getOrCompute(merged.routes, [merged.repositories], () => {
      const routes = (['routes', 'repositories'] as const).flatMap((section) =>
        [...merged[section]].map(([name, entry]) => {
          const routeReport = report.at(section, name);
          if (section === 'repositories' && merged.routes.has(name))
            routeReport.error('A route already has this name. Rename the route or the repository.');
          return this.#memo.getOrCompute(entry, [], () =>
            compileRoute(name, entry, this.references, routeReport),
          );
        }),
      );
      return new Map(routes.map((route) => [route.name, route]));
    });
  }

  /** Compiles the resources. If a layer removed a command, the resources that serve its output count as removed too. */
  #compileResources(merged: MergedEntries, commands: Policy['commands'], report: ProblemReport) {
    const findCommand = ({ value }: LayerEntry<ResourceEntry>) =>
      value.tool === undefined ? undefined : commands.get(value.tool);
    const resources = this.#memo.getOrCompute(
      merged.resources,
      [...merged.resources.values()].map(findCommand),
      () => {
        const compiledResources = [...merged.resources].flatMap(
          ([name, entry]) =>
            this.#memo.getOrCompute(entry, [findCommand(entry)], () =>
              compileResource(name, entry, { ...merged, commands }, report.at('resources', name)),
            ) ?? [],
        );
        return new Map(compiledResources.map((resource) => [resource.name, resource]));
      },
    );
    const droppedNames = [...merged.resources.keys()].filter((name) => !resources.has(name));
    return {
      resources,
      removed: new Set([...merged.removed, ...droppedNames.map((name) => `resources ${name}`)]),
    };
  }
}

function pickNumbers(entries: ReadonlyMap<string, LayerEntry>): Record<string, number | undefined> {
  return Object.fromEntries(
    [...entries].flatMap(([name, { value }]) => (typeof value === 'number' ? [[name, value]] : [])),
  );
}
