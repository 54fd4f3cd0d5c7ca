import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { WarroomError } from '../errors.ts';
import { packageFile } from '../package.ts';
import { Compiler } from './compile.ts';
import type { Environment } from './environment.ts';
import { type PolicyDocument, readDocument } from './files/document.ts';
import { LayerFiles } from './files/includes.ts';
import { PolicyReader, whyUnreadable } from './files/reader.ts';
import { RoleFolders } from './files/role-folders.ts';
import { hooksIn } from './hooks.ts';
import { BASE, entryOf, layOver, type Merged } from './layers.ts';
import { NAME, NAME_RULE } from './names.ts';
import { layerOf, Policies } from './policies.ts';
import type { Policy } from './policy.ts';
import { type Finding, inOrder, PolicyError, type Problem, Report } from './problems.ts';

import { comesFromAFolder } from './roles/inheritance.ts';
import { References } from './references.ts';

const FIRST_FILES = ['policy.yaml', 'policy.yml', 'policy.json'];
const OF_A_ROLE_OR_SKILL =
  /^(tenants\/[^/]+\/(rooms\/[^/]+\/)?)?(roles\/([^/]+\/role\.\w+|registry\.json)$|skills\/.*\/)/;

export interface LoadedPolicy {
  policies: Policies;
  /** With the errors that cost only a role or a skill. */
  warnings: Problem[];
  /** Whitelists that let more run than they seem to. */
  risks: Problem[];
}

interface Layer {
  name: string;
  below: string | undefined;
  documents: PolicyDocument[];
  wantsBuiltInRoles?: boolean;
}

function unreadable(file: string, cause: unknown): WarroomError {
  return new WarroomError('invalid_policy', `Cannot read the policy ${file}: ${whyUnreadable(cause)}.`, {
    cause,
  });
}

/** With a slash at its end. Nothing for a file of the base. */
function layerHolding(root: string, file: string): string | undefined {
  return /^tenants\/[^/]+\/(rooms\/[^/]+\/)?/.exec(relative(root, file).replaceAll(sep, '/'))?.[0];
}

/** Loads a policy file with what it includes, or a folder with its layers too. */
export async function loadPolicy(
  path: string,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const problems: Problem[] = [];
  const layers: Layer[] = [];
  const attempt = <T>(place: string, work: () => T): T => {
    try {
      return work();
    } catch (cause) {
      throw unreadable(place, cause);
    }
  };
  const list = (folder: string) => attempt(folder, () => reader.list(folder));
  const complain = (file: string, message: string) =>
    problems.push({ severity: 'error', file, line: 1, column: 1, message });

  const isFolder = attempt(path, () => statSync(path, { throwIfNoEntry: false }))?.isDirectory();
  const root = isFolder ? path : dirname(path);
  const addLayer = async (name: string, below: string | undefined, file: string | undefined) => {
    const files = new LayerFiles(
      reader,
      problems,
      (other) =>
        !`${name}/`.startsWith(layerHolding(root, other) ?? '') ||
        (Boolean(isFolder) && OF_A_ROLE_OR_SKILL.test(relative(root, other).replaceAll(sep, '/'))),
    );
    if (file)
      await files.add(
        file,
        attempt(file, () => reader.read(file)),
        name === BASE,
      );
    const folder = name === BASE ? root : join(root, name);
    const inFolder = (kind: 'roles' | 'skills') =>
      isFolder && list(folder).includes(`${kind}/`)
        ? attempt(folder, () => new RoleFolders(reader, problems)[kind](join(folder, kind)))
        : [];
    const roles = inFolder('roles');
    if (name !== BASE) {
      checkSpelling(folder, 'roles');
      for (const stray of list(folder).includes('roles/')
        ? reader.glob('{*,[!_]*/*}.{yaml,yml,json}', join(folder, 'roles'), folder)
        : []) {
        const path = join(folder, 'roles', stray);
        const isKnown =
          reader.files.has(resolve(path)) ||
          stray === 'registry.json' ||
          roles.some((role) => dirname(role.file) === dirname(path) && stray.includes('/'));
        if (!isKnown) complain(path, 'A role is a folder with role.yaml in it. Move this, or include it.');
      }
    }
    if (files.wantsBuiltInRoles && file && name !== BASE)
      complain(file, 'Only the base can include warroom:roles. Here a role can extend one of them.');
    layers.push({
      name,
      below,
      documents: [...files.documents, ...roles, ...inFolder('skills')],
      wantsBuiltInRoles: files.wantsBuiltInRoles || roles.length > 0,
    });
  };
  /** A layer that is silently passed over would leave rights that it was meant to take away. */
  const firstFileIn = (folder: string) => {
    const names = list(folder);
    const first = FIRST_FILES.find((name) => names.includes(name));
    const stray = names.find((name) => /\.(ya?ml|json)$/.test(name));
    if (!first && stray)
      complain(
        join(folder, stray),
        'A layer begins with policy.yaml. Rename this, or include it from there.',
      );
    return first && join(folder, first);
  };
  const foldersIn = (folder: string) =>
    list(folder).flatMap((entry) => {
      const name = entry.replace(/\/$/, '');
      if (name !== entry && NAME.test(name)) return name;
      if (name !== entry) complain(join(folder, name), `A name here has ${NAME_RULE}.`);
      else if (/\.(ya?ml|json)$/.test(name))
        complain(
          join(folder, name),
          `A layer is a folder. Move this to ${name.replace(/\.\w+$/, '')}/policy.yaml.`,
        );
      return [];
    });

  /** Beside the folder of layers, one whose name is nearly that. */
  const checkSpelling = (folder: string, wanted: string) => {
    for (const name of list(folder).filter((each) => each.endsWith('/') && each !== `${wanted}/`))
      if (name.toLowerCase().replace(/s?\/$/, 's') === wanted)
        complain(join(folder, name), `Only a folder named ${wanted}/ counts. Rename this.`);
  };

  if (!isFolder) {
    await addLayer(BASE, undefined, path);
    if (FIRST_FILES.includes(basename(path)) && existsSync(join(root, 'tenants')))
      problems.push({
        severity: 'warning',
        file: path,
        line: 1,
        column: 1,
        message: `The layers under tenants/ do not apply. For them, name the folder ${root} as the policy.`,
      });
  } else {
    const names = list(path);
    checkSpelling(path, 'tenants');
    await addLayer(
      BASE,
      undefined,
      join(path, FIRST_FILES.find((name) => names.includes(name)) ?? 'policy.yaml'),
    );
    for (const tenant of foldersIn(join(path, 'tenants'))) {
      const own = layerOf({ tenant });
      checkSpelling(join(path, own), 'rooms');
      await addLayer(own, BASE, firstFileIn(join(path, own)));
      for (const name of foldersIn(join(path, own, 'rooms')))
        await addLayer(layerOf({ tenant, name }), own, firstFileIn(join(path, layerOf({ tenant, name }))));
    }
  }
  const beside = dirname(layers[0]?.documents[0]?.file ?? path);
  const dotEnvFiles = [
    join(beside, '.env'),
    ...(environment === process.env && !reader.keepsToItsFolder ? ['.env'] : []),
  ];
  return compileLayers(layers, new References(environment, reader, dotEnvFiles), problems);
}

/** For a policy whose first file is not on the disk. */
export async function loadPolicyText(
  file: string,
  bytes: Buffer,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const problems: Problem[] = [];
  const files = new LayerFiles(reader, problems);
  await files.add(file, bytes, true);
  return compileLayers(
    [
      {
        name: BASE,
        below: undefined,
        documents: files.documents,
        wantsBuiltInRoles: files.wantsBuiltInRoles,
      },
    ],
    new References(environment, reader, [join(dirname(file), '.env')]),
    problems,
  );
}

/** The same where that file names no other. */
export function parsePolicy(file: string, bytes: Buffer, environment: Environment): LoadedPolicy {
  return compileLayers(
    [{ name: BASE, below: undefined, documents: [readDocument(file, bytes, true)] }],
    new References(environment, new PolicyReader(), []),
    [],
  );
}

let builtIn: Merged['roles'] | undefined;

function builtInRoles(): Merged['roles'] {
  return (builtIn ??= layOver(
    undefined,
    'built-in',
    new RoleFolders(new PolicyReader(), []).roles(packageFile('policies/roles')),
    [],
  ).roles);
}

function compileLayers(layers: Layer[], references: References, problems: Problem[]): LoadedPolicy {
  const failIfWrong = () => {
    if (problems.some(({ severity, standsAlone }) => severity === 'error' && !standsAlone))
      throw new PolicyError(problems);
  };
  failIfWrong();
  const compiler = new Compiler(references, builtInRoles());
  const merged = new Map<string, Merged>();
  const policies = new Map<string, Policy>();
  const risks: Problem[] = [];
  const said = new Set<string>();

  for (const { name, below, documents, wantsBuiltInRoles } of layers) {
    const all = layOver(
      below === undefined ? undefined : merged.get(below),
      name,
      documents,
      problems,
      wantsBuiltInRoles ? builtInRoles() : undefined,
    );
    merged.set(name, all);
    const [first] = documents;
    if (!first) continue;
    const report = new Report();
    const policy = compiler.compile(all, report);
    policies.set(name, policy);
    const tenant = name.split('/')[1];
    if (tenant)
      compiler.tenantsRoleNames.set(
        tenant,
        new Set([...(compiler.tenantsRoleNames.get(tenant) ?? []), ...policy.roleNames]),
      );
    const locate = (finding: Finding) => {
      const entry = entryOf(all, finding);
      const problem = {
        ...(entry?.document ?? first).locate(finding),
        ...(finding.place[0] === 'roles' &&
          comesFromAFolder(all, String(finding.place[1])) && { standsAlone: true }),
      };
      // An entry that several layers inherit has the same to say in each.
      const key = JSON.stringify([entry?.document.file, problem.message]);
      if (said.has(key)) return;
      said.add(key);
      if (entry && entry.layer !== name) problem.message += ` This arises in the layer ${name}.`;
      (finding.isRisk ? risks : problems).push(problem);
    };
    report.findings.forEach(locate);
  }
  failIfWrong();
  const base = policies.get(BASE);
  if (!base) throw new Error('A policy that has no error has a base.');
  policies.delete(BASE);
  const all = new Policies(base, policies);
  all.hooks = hooksIn(all, problems);
  failIfWrong();
  return { policies: all, warnings: inOrder(problems), risks: inOrder(risks) };
}
