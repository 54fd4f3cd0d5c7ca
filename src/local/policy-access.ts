import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { resolvePackageFile } from '../package.ts';
import type { Environment } from '../policy/references/environment.ts';
import { PolicyReader } from '../policy/files/policy-reader.ts';
import type { Policy } from '../policy/policy.ts';
import { isInsideDirectory, resolveSymlinks } from './protected-paths.ts';

export const PROJECT_POLICY_FILE = 'policy.yaml';

/** The `--allow-…` flags, which give a policy inside the project access to the host. */
export interface HostPermissions {
  allowEnv?: string[];
  allowFiles?: boolean;
  allowNetwork?: boolean;
}

/** A policy's location, with the environment variables and files of the host that it may read. */
export interface PolicyAccess {
  path: string;
  /** Whether the policy is inside the project, and therefore untrusted. */
  isInProject: boolean;
  environment: Environment;
  reader: PolicyReader;
}

/**
 * Names the feature through which a policy could reach the user's machine or private network, or returns `undefined`
 * if it has none. Public hosts are not reported, because they do not need `--allow-network`.
 */
export function findPrivateNetworkAccess({ sandboxes, routes, servers }: Policy): string | undefined {
  const allowsAddresses = [...sandboxes.values()].some(({ network }) =>
    network?.allow.some((rule) => 'range' in rule),
  );
  const hasRemoteServers = [...servers.values()].some(({ kind }) => kind === 'remote');
  if (allowsAddresses) return 'addresses in network.allow';
  if (routes.size > 0) return 'routes or repositories';
  return hasRemoteServers ? 'remote servers' : undefined;
}

/**
 * Chooses the policy file and decides what it may read. A policy inside the project is untrusted, because the project's
 * author wrote it. It can read the host's environment variables and files only if `permissions` allows that.
 */
export function resolvePolicyAccess(
  root: string,
  requestedPath: string | undefined,
  defaultPath: string,
  permissions: HostPermissions,
): PolicyAccess {
  const projectPolicyPath = join(root, PROJECT_POLICY_FILE);
  // An editor may start the server in any directory, so a path that is not found is resolved against the project root.
  const resolvedPath =
    requestedPath !== undefined && !existsSync(requestedPath) ? resolve(root, requestedPath) : requestedPath;
  const path =
    resolvedPath ??
    (statSync(projectPolicyPath, { throwIfNoEntry: false })?.isFile() ? projectPolicyPath : defaultPath);
  const isBundledPolicy = (file: string) =>
    isInsideDirectory(resolveSymlinks(resolvePackageFile('policies')), resolveSymlinks(file));
  // The policy is in the project if its path, its symlink target or its directory is. `any` stands for any file name.
  const locations = [resolve(path), resolveSymlinks(path), join(resolveSymlinks(join(path, '..')), 'any')];
  const isInProject =
    !isBundledPolicy(path) && locations.some((location) => isInsideDirectory(root, location));
  if (!isInProject)
    return {
      path,
      isInProject,
      environment: process.env,
      reader: Object.assign(new PolicyReader(), { skipsWorkingDirectoryDotEnv: true }),
    };

  const assertReadable = (location: string) => {
    const isLocal =
      !location.startsWith('https://') &&
      (isInsideDirectory(root, resolveSymlinks(location)) || isBundledPolicy(location));
    if (!isLocal && !permissions.allowFiles)
      throw new Error(
        'it is outside the project, and a policy in the project can read outside it only with --allow-files',
      );
  };
  const environment = Object.fromEntries(
    (permissions.allowEnv ?? []).map((name) => [name, process.env[name]]),
  );
  return { path, isInProject, environment, reader: new PolicyReader(assertReadable) };
}
