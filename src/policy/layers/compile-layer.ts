/** Compiles one layer's documents, merged over its parent layer, into a policy. */
import { resolvePackageFile } from '../../package.ts';
import { PolicyCompiler } from '../policy-compiler.ts';
import { PolicyReader } from '../files/policy-reader.ts';
import { RoleDirectoryReader } from '../files/role-directory-reader.ts';
import { sandboxFingerprint } from '../sandboxes/fingerprint.ts';
import { groupWebhooks, type CheckedWebhook } from '../webhooks/compile-webhook.ts';
import { findEntryForProblem, type Layer, mergeLayer, type MergedEntries } from './layer.ts';
import type { Policy } from '../policy.ts';
import { isFatal, PolicyError, type Problem, ProblemReport } from '../problems.ts';
import type { ReferenceResolver } from '../references/reference-resolver.ts';
import { isFromRoleDirectory } from '../roles/inheritance.ts';
import { listSandboxesInUse } from '../sandboxes/resolve-sandbox.ts';

export interface CompiledLayer {
  policy: Policy;
  /** The webhooks that this layer may have to serve, grouped as `groupWebhooks` describes. */
  webhooks: ReadonlyMap<string, CheckedWebhook[]>;
  /**
   * The warnings, the risks, and the errors that disable only one role or skill. A problem with an inherited entry has
   * the same key in every layer, so that it can be reported once.
   */
  nonFatalProblems: ReadonlyMap<string, { problem: Problem; isRisk: boolean }>;
  merged: MergedEntries;
  compiler: PolicyCompiler;
}

let cachedBuiltInRoles: MergedEntries['roles'] | undefined;

function loadBuiltInRoles(): MergedEntries['roles'] {
  return (cachedBuiltInRoles ??= mergeLayer(
    undefined,
    'built-in',
    new RoleDirectoryReader(new PolicyReader(), []).readRoles(resolvePackageFile('policies/roles')),
    [],
  ).roles);
}

export function createBaseCompiler(
  references: ReferenceResolver,
  roleNamesByTenant: Policy['roleNamesByTenant'],
): PolicyCompiler {
  return new PolicyCompiler(references, loadBuiltInRoles(), roleNamesByTenant);
}

/**
 * Merges a layer over its parent and compiles the result. `readProblems` are the non-fatal problems from reading the
 * layer's files. Throws a `PolicyError` if the layer is invalid.
 */
export function compileLayer(
  { name, documents, includesBuiltInRoles }: Layer,
  readProblems: Problem[],
  compiler: PolicyCompiler,
  parent?: CompiledLayer,
): CompiledLayer {
  const problems = [...readProblems];
  const roles = includesBuiltInRoles ? loadBuiltInRoles() : undefined;
  const merged = mergeLayer(parent?.merged, name, documents, problems, roles);
  const nonFatalProblems = new Map(
    problems.map((problem, index) => [`${name} ${index}`, { problem, isRisk: false }]),
  );

  const [mainDocument] = documents;
  const report = new ProblemReport();
  const policy = !mainDocument && parent ? parent.policy : compiler.compile(merged, report);
  for (const unlocated of report.problems) {
    const entry = findEntryForProblem(merged, unlocated);
    const located = (entry?.document ?? mainDocument)?.locate(unlocated);
    const key = JSON.stringify([entry?.document.file, located?.message]);
    if (!located || nonFatalProblems.has(key)) continue;
    const isFromDirectory =
      unlocated.yamlPath[0] === 'roles' && isFromRoleDirectory(merged, String(unlocated.yamlPath[1]));
    const problem = { ...located, ...(isFromDirectory && { isIsolated: true }) };
    if (entry && entry.layer !== name) problem.message += ` This arises in the layer ${name}.`;
    nonFatalProblems.set(key, { problem, isRisk: unlocated.isRisk ?? false });
    if (!unlocated.isRisk && unlocated.severity !== 'note') problems.push(problem);
  }
  if (problems.some(isFatal)) throw new PolicyError(problems);

  // Cache the fingerprints in advance, because the warm pool asks for those of all layers in one synchronous step.
  listSandboxesInUse(policy).forEach(sandboxFingerprint);
  const inheritedWebhooks = (parent?.webhooks.get(name) ?? []).map(({ webhook }) => webhook);
  const ownWebhooks = documents
    .flatMap(({ value }) => Object.keys(value.hooks))
    .flatMap((key) => policy.webhooks.get(key) ?? []);
  const webhooks = groupWebhooks(name, [...inheritedWebhooks, ...ownWebhooks], policy);
  return { policy, webhooks, nonFatalProblems, merged, compiler };
}
