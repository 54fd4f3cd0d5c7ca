/** Loads a policy once, without watching it. These functions throw a `PolicyError` if any layer is invalid. */
import { dirname, join } from 'node:path';
import { createBaseCompiler, compileLayer } from './layers/compile-layer.ts';
import type { Environment } from './references/environment.ts';
import { parsePolicyDocument } from './files/policy-document.ts';
import { IncludeLoader } from './files/include-loader.ts';
import { PolicyReader } from './files/policy-reader.ts';
import { LayerLoader } from './layers/layer-loader.ts';
import { LayerTree } from './layers/layer-tree.ts';
import { BASE_LAYER, type Layer } from './layers/layer.ts';
import type { PolicySet } from './policy-set.ts';
import { isFatal, PolicyError, type Problem } from './problems.ts';
import { createDotEnvLoader, ReferenceResolver } from './references/reference-resolver.ts';
import {
  type LayerCandidate,
  collectWarnings,
  EMPTY_ROLLOUT,
  createPolicySet,
  computeRollout,
} from './layers/rollout.ts';

/** A policy that loaded, and the problems that did not prevent it from loading. */
export interface LoadedPolicy {
  policies: PolicySet;
  /** Includes the errors that disable only one role or skill. */
  warnings: Problem[];
  /** Warnings about commands that let an agent run more than they appear to. */
  risks: Problem[];
  /** Advice about settings that are valid. */
  notes: Problem[];
}

/**
 * Loads a policy file with its includes, or a policy directory with all of its layers. The files and directories that
 * were read are recorded in `reader`.
 */
export async function loadPolicy(
  path: string,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const loader = new LayerLoader(path, environment, reader);
  const tree = await LayerTree.open(loader);
  for (const { files, searchedDirectories } of tree.listReaders()) {
    for (const file of files) reader.files.add(file);
    for (const directory of searchedDirectories) reader.searchedDirectories.add(directory);
  }
  const loaded = activateAllOrThrow(tree.layers);
  loader.updateRoleNames(loaded.policies);
  return loaded;
}

/** Loads a policy whose main file is given as `bytes` instead of being read from disk. Its includes are still read. */
export async function loadPolicyFromBytes(
  file: string,
  bytes: Buffer,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const problems: Problem[] = [];
  const includeLoader = new IncludeLoader(reader, problems);
  await includeLoader.add(file, bytes, true);
  if (problems.some(isFatal)) throw new PolicyError(problems);
  const { documents, includesBuiltInRoles } = includeLoader;
  const references = new ReferenceResolver(
    environment,
    reader,
    createDotEnvLoader([join(dirname(file), '.env')], reader),
  );
  return compileBase({ name: BASE_LAYER, documents, includesBuiltInRoles }, references, problems);
}

/** Parses a self-contained policy from `bytes`. Includes and `.env` files are not read. */
export function parsePolicy(file: string, bytes: Buffer, environment: Environment): LoadedPolicy {
  const references = new ReferenceResolver(environment, new PolicyReader(), () => ({}));
  return compileBase(
    { name: BASE_LAYER, documents: [parsePolicyDocument(file, bytes, true)] },
    references,
    [],
  );
}

function compileBase(layer: Layer, references: ReferenceResolver, problems: Problem[]): LoadedPolicy {
  const compiled = compileLayer(layer, problems, createBaseCompiler(references, new Map()));
  return activateAllOrThrow(new Map([[BASE_LAYER, { compiled }]]));
}

function activateAllOrThrow(candidates: ReadonlyMap<string, LayerCandidate>): LoadedPolicy {
  const rollout = computeRollout(candidates, new Set(), EMPTY_ROLLOUT);
  const problems = [...rollout.failures.values()].flatMap(({ error }) => {
    if (error instanceof PolicyError) return error.problems;
    throw error;
  });
  if (problems.length > 0) throw new PolicyError(problems);
  return { policies: createPolicySet(rollout), ...collectWarnings(rollout) };
}
