/** Loads a policy once, without watching it. These functions throw a `PolicyError` if any layer is invalid. */
import { dirname, join } from 'node:path';
import { baseCompiler, compileLayer } from './compile-layer.ts';
import type { Environment } from './environment.ts';
import { readDocument } from './files/document.ts';
import { LayerFiles } from './files/includes.ts';
import { PolicyReader } from './files/reader.ts';
import { LayerLoader } from './layer-loader.ts';
import { LayerTree } from './layer-tree.ts';
import { BASE, type Layer } from './layers.ts';
import type { Policies } from './policies.ts';
import { isFatal, PolicyError, type Problem } from './problems.ts';
import { lazyDotEnv, References } from './references.ts';
import { type Candidate, collectRemarks, NO_ROLLOUT, policiesIn, rollOut } from './rollout.ts';

/** A policy that loaded, and the problems that did not prevent it from loading. */
export interface LoadedPolicy {
  policies: Policies;
  /** Includes the errors that disable only one role or skill. */
  warnings: Problem[];
  /** Warnings about commands that let an agent run more than they appear to. */
  risks: Problem[];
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
  for (const { files, searched } of tree.readers()) {
    for (const file of files) reader.files.add(file);
    for (const folder of searched) reader.searched.add(folder);
  }
  const loaded = requireAll(tree.layers);
  loader.noteRoleNames(loaded.policies);
  return loaded;
}

/** Loads a policy whose main file is given as `bytes` instead of being read from disk. Its includes are still read. */
export async function loadPolicyText(
  file: string,
  bytes: Buffer,
  environment: Environment,
  reader = new PolicyReader(),
): Promise<LoadedPolicy> {
  const problems: Problem[] = [];
  const files = new LayerFiles(reader, problems);
  await files.add(file, bytes, true);
  if (problems.some(isFatal)) throw new PolicyError(problems);
  const { documents, wantsBuiltInRoles } = files;
  const references = new References(environment, reader, lazyDotEnv([join(dirname(file), '.env')], reader));
  return compileBase({ name: BASE, documents, wantsBuiltInRoles }, references, problems);
}

/** Parses a self-contained policy from `bytes`. Includes and `.env` files are not read. */
export function parsePolicy(file: string, bytes: Buffer, environment: Environment): LoadedPolicy {
  const references = new References(environment, new PolicyReader(), () => ({}));
  return compileBase({ name: BASE, documents: [readDocument(file, bytes, true)] }, references, []);
}

function compileBase(layer: Layer, references: References, problems: Problem[]): LoadedPolicy {
  const compiled = compileLayer(layer, problems, baseCompiler(references, new Map()));
  return requireAll(new Map([[BASE, { compiled }]]));
}

function requireAll(candidates: ReadonlyMap<string, Candidate>): LoadedPolicy {
  const rollout = rollOut(candidates, new Set(), NO_ROLLOUT);
  const problems = [...rollout.failures.values()].flatMap(({ error }) => {
    if (error instanceof PolicyError) return error.problems;
    throw error;
  });
  if (problems.length > 0) throw new PolicyError(problems);
  return { policies: policiesIn(rollout), ...collectRemarks(rollout) };
}
