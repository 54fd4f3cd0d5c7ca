import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { resolvePackageFile } from '../package.ts';
import type { Environment } from '../policy/references/environment.ts';
import { PolicyReader } from '../policy/files/policy-reader.ts';
import type { Policy } from '../policy/policy.ts';
import { isInside, realPathOf } from './protected-paths.ts';

export const PROJECT_POLICY = 'policy.yaml';

/** The `--allow-…` flags, which give a policy inside the project access to the host. */
export interface Allowances {
  allowEnv?: string[];
  allowFiles?: boolean;
  allowNetwork?: boolean;
}

/** A policy's location, with the environment variables and files of the host that it may read. */
export interface PolicyAccess {
  path: string;
  /** Whether the policy is inside the project, and therefore untrusted. */
  inProject: boolean;
  environment: Environment;
  reader: PolicyReader;
}

/**
 * Names the feature through which a policy could reach the user's machine or private network, or returns `undefined`
 * if it has none. Public hosts are not reported, because they do not need `--allow-network`.
 */
export function privateReachOf({ sandboxes, routes, servers }: Policy): string | undefined {
  const addresses = [...sandboxes.values()].some(({ network }) =>
    network?.allow.some((rule) => 'range' in rule),
  );
  const remote = [...servers.values()].some(({ kind }) => kind === 'remote');
  if (addresses) return 'addresses in network.allow';
  if (routes.size > 0) return 'routes or repositories';
  return remote ? 'remote servers' : undefined;
}

/**
 * Chooses the policy file and decides what it may read. A policy inside the project is untrusted, because the project's
 * author wrote it. It can read the host's environment variables and files only if `permissions` allows that.
 */
export function policyAccess(
  root: string,
  named: string | undefined,
  fallback: string,
  allowed: Allowances,
): PolicyAccess {
  const own = join(root, PROJECT_POLICY);
  // An editor may start the server in any directory, so a path that is not found is resolved against the project root.
  const inRoot = named !== undefined && !existsSync(named) ? resolve(root, named) : named;
  const path = inRoot ?? (statSync(own, { throwIfNoEntry: false })?.isFile() ? own : fallback);
  const isOurs = (file: string) => isInside(realPathOf(resolvePackageFile('policies')), realPathOf(file));
  // The policy is in the project if its path, its symlink target or its directory is. `any` stands for any file name.
  const places = [resolve(path), realPathOf(path), join(realPathOf(join(path, '..')), 'any')];
  const inProject = !isOurs(path) && places.some((place) => isInside(root, place));
  if (!inProject)
    return {
      path,
      inProject,
      environment: process.env,
      reader: Object.assign(new PolicyReader(), { skipsWorkingDirectoryDotEnv: true }),
    };

  const guard = (place: string) => {
    const isLocal = !place.startsWith('https://') && (isInside(root, realPathOf(place)) || isOurs(place));
    if (!isLocal && !allowed.allowFiles)
      throw new Error(
        'it is outside the project, and a policy in the project can read outside it only with --allow-files',
      );
  };
  const environment = Object.fromEntries((allowed.allowEnv ?? []).map((name) => [name, process.env[name]]));
  return { path, inProject, environment, reader: new PolicyReader(guard) };
}
