import { spawnSync } from 'node:child_process';
import { realpathSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Caller } from '../calls/caller.ts';
import { DockerApi } from '../engines/docker/client/docker-api.ts';
import { DockerEngine } from '../engines/docker/docker-engine.ts';
import { resolveBindMountUser } from '../engines/docker/bind-mount.ts';
import { getErrorMessage, WarroomError } from '../errors.ts';
import { ProjectGuard } from '../local/project-guard.ts';
import { getStateDirectory, acquireStoreFile } from '../local/project-state.ts';
import { resolvePackageFile } from '../package.ts';
import { createStaticPolicySource, PolicySet } from '../policy/policy-set.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { MIB } from '../util/quantities.ts';
import { Store } from '../store/store.ts';
import { createLog } from '../telemetry/log.ts';
import { runPeriodically, settlesWithin } from '../util/async.ts';
import { type Core, type CoreOptions, startCore } from './core.ts';
import { DEFAULT_DATA_DIRECTORY } from './settings.ts';

const DAY = 86_400_000;
const PROTECTION_CHECK_INTERVAL_MS = 200;
const ROOM = { tenant: 'local', name: 'project' };
const OPTIONS: CoreOptions = {
  maxContainers: 16,
  queueTimeout: 60_000,
  reconcileInterval: 30_000,
  auditRetention: 90 * DAY,
  operationRetention: DAY,
  outputLimit: 128 * MIB,
};

/** The single room that `warroom stdio` serves. */
export interface LocalRoom {
  core: Core;
  caller: Caller;
  /** Protected paths that are symlinks, which code in the room could therefore point elsewhere. */
  symlinks: string[];
  close(): Promise<void>;
}

/** Returns the user's git identity for the project. */
function readGitIdentity(root: string): Caller['identity'] {
  const setting = (name: string) =>
    spawnSync('git', ['-C', root, 'config', name], { encoding: 'utf8' }).stdout?.trim();
  return { name: setting('user.name') || 'Warroom', email: setting('user.email') || 'warroom@localhost' };
}

export function resolveProjectRoot(directory: string): string {
  if (statSync(directory, { throwIfNoEntry: false })?.isDirectory()) return realpathSync(directory);
  throw new WarroomError('not_found', `The workspace ${directory} is not a directory.`);
}

/**
 * Opens one room on the local Docker engine, with the user's project directory mounted as its workspace. The room
 * cannot modify `policyPaths`.
 */
export async function openLocalRoom(
  root: string,
  policy: Policy,
  role: Role,
  policyPaths: string[],
  dataDirectory?: string,
): Promise<LocalRoom> {
  const api = await DockerApi.connect(process.env);
  const user = resolveBindMountUser(api, root);
  const stateDirectory = dataDirectory ?? getStateDirectory(root);
  const storeLock = acquireStoreFile(stateDirectory);
  const store = await Store.open(storeLock.file);
  // The project directory may contain Warroom itself, this session's state, and the keys of a gateway that was
  // started there.
  const packagePaths = ['dist', 'policies', 'package.json'].map(resolvePackageFile);
  const secretPaths = [
    resolve(stateDirectory),
    DEFAULT_DATA_DIRECTORY,
    process.env.WARROOM_DATA || DEFAULT_DATA_DIRECTORY,
  ];
  const protection = new ProjectGuard(
    root,
    [...policyPaths, ...packagePaths],
    secretPaths,
    user,
    join(stateDirectory, 'placeholders'),
  );
  const engine = new DockerEngine(api, store.instance, {
    bindMount: { root, user, listProtectedMounts: () => protection.prepareMounts() },
  });

  const stopping = new AbortController();
  const policies = createStaticPolicySource(new PolicySet(policy));
  const core = await startCore(
    {
      options: OPTIONS,
      policies,
      store,
      vaultKeyFile: join(stateDirectory, 'vault-key'),
      engine,
      maxStarting: 4,
      replication: undefined,
      log: createLog('warn'),
    },
    stopping.signal,
  );
  const closeRoom = (reason: string) => core.rooms.close(ROOM, false, reason);
  // A container that an earlier session left behind has that session's mounts, so replace it.
  await closeRoom('The editor has restarted.');

  const removeRedirections = () => {
    for (const file of protection.removeCommondirFiles())
      console.error(`warroom: removed ${file}, through which git would read another config.`);
  };
  const checkProtection = async () => {
    removeRedirections();
    if (protection.consumeMountChange())
      await closeRoom(
        'A protected file was created or replaced, so the container is replaced to protect it. Try again.',
      );
  };
  runPeriodically(PROTECTION_CHECK_INTERVAL_MS, stopping.signal, checkProtection, (error) =>
    console.error(`warroom: ${getErrorMessage(error)}`),
  );

  return {
    core,
    caller: {
      tenant: ROOM.tenant,
      room: ROOM.name,
      subject: process.env.USER || 'editor',
      identity: readGitIdentity(root),
      policy,
      role,
      address: undefined,
    },
    symlinks: protection.symlinks,
    async close() {
      await settlesWithin(closeRoom('The editor has closed the connection.'), 10_000);
      stopping.abort();
      await core.roomServices.stop();
      removeRedirections();
      await core.audit.flush();
      await store.close();
      if (storeLock.release().isLastSession) protection.removePlaceholders();
    },
  };
}
