import { dirname, join } from 'node:path';
import { packageFile } from '../package.ts';
import { Compiler } from './compile.ts';
import type { Environment } from './environment.ts';
import { readDocument } from './files/document.ts';
import { LayerFiles } from './files/includes.ts';
import { LayerFolders } from './files/layer-folders.ts';
import { PolicyReader } from './files/reader.ts';
import { RoleFolders } from './files/role-folders.ts';
import { hooksIn } from './hooks.ts';
import { BASE, entryOf, type Layer, layOver, type Merged } from './layers.ts';
import { Policies } from './policies.ts';
import type { Policy } from './policy.ts';
import { type Finding, inOrder, PolicyError, type Problem, Report } from './problems.ts';
import { References } from './references.ts';
import { comesFromAFolder } from './roles/inheritance.ts';

export interface LoadedPolicy {
  policies: Policies;
  /** With the errors that cost only a role or a skill. */
  warnings: Problem[];
  /** Whitelists that let more run than they seem to. */
  risks: Problem[];
}

/** Loads a policy file with what it includes, or a folder with its layers too. */
export async function loadPolicy(
  path: string,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const problems: Problem[] = [];
  const layers = await new LayerFolders(path, reader, problems).read();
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
