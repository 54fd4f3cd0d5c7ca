import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { packageFile } from '../package.ts';
import type { Environment } from '../policy/environment.ts';
import { PolicyReader } from '../policy/files/reader.ts';
import type { Policy } from '../policy/policy.ts';
import { isInside, realPathOf } from './protected-paths.ts';

export const PROJECT_POLICY = 'policy.yaml';

export interface Allowances {
  allowEnv?: string[];
  allowFiles?: boolean;
  allowNetwork?: boolean;
}

/** Where a policy comes from, and what of the host it may have. */
export interface PolicyAccess {
  path: string;
  inProject: boolean;
  environment: Environment;
  reader: PolicyReader;
}

/** What would let a policy reach the user's own machine or network. Public hosts need no flag. */
export function privateReachOf({ sandboxes, routes, servers }: Policy): string | undefined {
  const addresses = [...sandboxes.values()].some(({ network }) =>
    network?.allow.some((rule) => 'range' in rule),
  );
  const remote = [...servers.values()].some(({ kind }) => kind === 'remote');
  return addresses
    ? 'addresses in network.allow'
    : routes.size > 0
      ? 'routes or repositories'
      : remote
        ? 'remote servers'
        : undefined;
}

/** A policy in the project came with the project, from whoever wrote that. It gets nothing of the host's unless that is allowed. */
export function policyAccess(
  root: string,
  named: string | undefined,
  fallback: string,
  allowed: Allowances,
): PolicyAccess {
  const own = join(root, PROJECT_POLICY);
  // An editor may start a server in any folder.
  const inRoot = named !== undefined && !existsSync(named) ? resolve(root, named) : named;
  const path = inRoot ?? (statSync(own, { throwIfNoEntry: false })?.isFile() ? own : fallback);
  const isOurs = (file: string) => isInside(realPathOf(packageFile('policies')), realPathOf(file));
  const places = [resolve(path), realPathOf(path), join(realPathOf(join(path, '..')), 'any')];
  const inProject = !isOurs(path) && places.some((place) => isInside(root, place));
  if (!inProject)
    return {
      path,
      inProject,
      environment: process.env,
      reader: Object.assign(new PolicyReader(), { keepsToItsFolder: true }),
    };

  const guard = (place: string) => {
    const isLocal = !place.startsWith('https://') && (isInside(root, realPathOf(place)) || isOurs(place));
    if (!isLocal && !allowed.allowFiles)
      throw new Error(
        'it is outside the project, which a policy in the project may leave only with --allow-files',
      );
  };
  const environment = Object.fromEntries((allowed.allowEnv ?? []).map((name) => [name, process.env[name]]));
  return { path, inProject, environment, reader: new PolicyReader(guard) };
}
