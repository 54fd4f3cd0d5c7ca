/** Turns one layer's documents into its policy, over the layer below. */
import { packageFile } from '../package.ts';
import { Compiler } from './compile.ts';
import { PolicyReader } from './files/reader.ts';
import { RoleFolders } from './files/role-folders.ts';
import { groupHooks, type LayerHook } from './hooks.ts';
import { entryOf, type Layer, layOver, type Merged } from './layers.ts';
import type { Policy } from './policy.ts';
import { isFatal, PolicyError, type Problem, Report } from './problems.ts';
import type { References } from './references.ts';
import { comesFromAFolder } from './roles/inheritance.ts';
import { profileOf, sandboxesInUse } from './sandbox.ts';

export interface CompiledLayer {
  policy: Policy;
  hooks: ReadonlyMap<string, LayerHook[]>;
  /** Warnings, risks and errors that cost only a role or a skill. What several layers say of one entry has one key. */
  remarks: ReadonlyMap<string, { problem: Problem; isRisk: boolean }>;
  merged: Merged;
  compiler: Compiler;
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

export function baseCompiler(references: References, tenantsRoleNames: Policy['tenantsRoleNames']): Compiler {
  return new Compiler(references, builtInRoles(), tenantsRoleNames);
}

/** `readProblems` are the warnings from reading the layer's files. Throws a `PolicyError` if the layer is invalid. */
export function compileLayer(
  { name, documents, wantsBuiltInRoles }: Layer,
  readProblems: Problem[],
  compiler: Compiler,
  below?: CompiledLayer,
): CompiledLayer {
  const problems = [...readProblems];
  const roles = wantsBuiltInRoles ? builtInRoles() : undefined;
  const merged = layOver(below?.merged, name, documents, problems, roles);
  const remarks = new Map(problems.map((problem, at) => [`${name} ${at}`, { problem, isRisk: false }]));

  const [first] = documents;
  const report = new Report();
  const policy = !first && below ? below.policy : compiler.compile(merged, report);
  for (const finding of report.findings) {
    const entry = entryOf(merged, finding);
    const located = (entry?.document ?? first)?.locate(finding);
    const key = JSON.stringify([entry?.document.file, located?.message]);
    if (!located || remarks.has(key)) continue;
    const isOfAFolder = finding.place[0] === 'roles' && comesFromAFolder(merged, String(finding.place[1]));
    const problem = { ...located, ...(isOfAFolder && { standsAlone: true }) };
    if (entry && entry.layer !== name) problem.message += ` This arises in the layer ${name}.`;
    remarks.set(key, { problem, isRisk: finding.isRisk ?? false });
    if (!finding.isRisk) problems.push(problem);
  }
  if (problems.some(isFatal)) throw new PolicyError(problems);

  // The warm pool asks for the profiles of all layers in one step, and then finds them cached.
  sandboxesInUse(policy).forEach(profileOf);
  const inherited = (below?.hooks.get(name) ?? []).map(({ hook }) => hook);
  const own = documents
    .flatMap(({ value }) => Object.keys(value.hooks))
    .flatMap((key) => policy.hooks.get(key) ?? []);
  const hooks = groupHooks(name, [...inherited, ...own], policy);
  return { policy, hooks, remarks, merged, compiler };
}
