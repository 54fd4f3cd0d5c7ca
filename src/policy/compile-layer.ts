/** Compiles one layer's documents, merged over its parent layer, into a policy. */
import { packageFile } from '../package.ts';
import { Compiler } from './compile.ts';
import { PolicyReader } from './files/reader.ts';
import { RoleFolders } from './files/role-folders.ts';
import { profileOf } from './fingerprint.ts';
import { groupHooks, type LayerHook } from './hooks.ts';
import { entryOf, type Layer, layOver, type Merged } from './layers.ts';
import type { Policy } from './policy.ts';
import { isFatal, PolicyError, type Problem, Report } from './problems.ts';
import type { References } from './references.ts';
import { comesFromAFolder } from './roles/inheritance.ts';
import { sandboxesInUse } from './sandbox.ts';

export interface CompiledLayer {
  policy: Policy;
  /** The webhooks that this layer may have to serve, grouped as `groupWebhooks` describes. */
  hooks: ReadonlyMap<string, LayerHook[]>;
  /**
   * The warnings, the risks, and the errors that disable only one role or skill. A problem with an inherited entry has
   * the same key in every layer, so that it can be reported once.
   */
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

/**
 * Merges a layer over its parent and compiles the result. `readProblems` are the non-fatal problems from reading the
 * layer's files. Throws a `PolicyError` if the layer is invalid.
 */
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

  // Cache the fingerprints in advance, because the warm pool asks for those of all layers in one synchronous step.
  sandboxesInUse(policy).forEach(profileOf);
  const inherited = (below?.hooks.get(name) ?? []).map(({ hook }) => hook);
  const own = documents
    .flatMap(({ value }) => Object.keys(value.hooks))
    .flatMap((key) => policy.hooks.get(key) ?? []);
  const hooks = groupHooks(name, [...inherited, ...own], policy);
  return { policy, hooks, remarks, merged, compiler };
}
