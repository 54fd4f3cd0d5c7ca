import { spawnSync } from 'node:child_process';
import { realpathSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Caller } from '../calls/caller.ts';
import { DockerApi } from '../engines/docker/api.ts';
import { DockerEngine } from '../engines/docker/docker-engine.ts';
import { userFor } from '../engines/docker/own-folder.ts';
import { messageOf, WarroomError } from '../errors.ts';
import { Protection } from '../local/protection.ts';
import { stateFolderOf, takeStore } from '../local/state.ts';
import { packageFile } from '../package.ts';
import { fixedPolicies, Policies } from '../policy/policies.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { MIB } from '../policy/quantities.ts';
import { Store } from '../store/store.ts';
import { createLog } from '../telemetry/log.ts';
import { repeat, settlesWithin } from '../waiting.ts';
import { type Core, type CoreOptions, startCore } from './core.ts';
import { DATA_FOLDER } from './settings.ts';

const DAY = 86_400_000;
const GUARD_EVERY_MS = 200;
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
  links: string[];
  close(): Promise<void>;
}

/** Returns the user's git identity for the project. */
function gitIdentity(root: string): Caller['identity'] {
  const setting = (name: string) =>
    spawnSync('git', ['-C', root, 'config', name], { encoding: 'utf8' }).stdout?.trim();
  return { name: setting('user.name') || 'Warroom', email: setting('user.email') || 'warroom@localhost' };
}

export function projectRoot(folder: string): string {
  if (statSync(folder, { throwIfNoEntry: false })?.isDirectory()) return realpathSync(folder);
  throw new WarroomError('not_found', `The workspace ${folder} is not a directory.`);
}

/**
 * Opens one room on the local Docker engine, with the user's project directory mounted as its workspace. The room
 * cannot modify `policyPaths`.
 */
export async function openLocalRoom(
  root: string,
  policy: Policy,
  role: Role,
  own: string[],
  data?: string,
): Promise<LocalRoom> {
  const api = await DockerApi.connect(process.env);
  const user = userFor(api, root);
  const state = data ?? stateFolderOf(root);
  const seat = takeStore(state);
  const store = await Store.open(seat.file);
  // The project directory may contain Warroom itself, this session's state, and the keys of a gateway that was
  // started there.
  const ours = ['dist', 'policies', 'package.json'].map(packageFile);
  const secret = [resolve(state), DATA_FOLDER, process.env.WARROOM_DATA || DATA_FOLDER];
  const protection = new Protection(root, [...own, ...ours], secret, user, join(state, 'placeholders'));
  const engine = new DockerEngine(api, store.instance, {
    ownFolder: { root, user, mounts: () => protection.mounts() },
  });

  const stopping = new AbortController();
  const policies = fixedPolicies(new Policies(policy));
  const core = await startCore(
    {
      options: OPTIONS,
      policies,
      store,
      vaultKey: join(state, 'vault-key'),
      engine,
      maxStarting: 4,
      replication: undefined,
      log: createLog('warn'),
    },
    stopping.signal,
  );
  const closeRoom = (why: string) => core.rooms.close(ROOM, false, why);
  // A container that an earlier session left behind has that session's mounts, so replace it.
  await closeRoom('The editor has restarted.');

  const removeRedirections = () => {
    for (const file of protection.removeRedirections())
      console.error(`warroom: removed ${file}, through which git would read another config.`);
  };
  const guard = async () => {
    removeRedirections();
    if (protection.hasSlipped())
      await closeRoom(
        'A protected file was created or replaced, so the container is replaced to protect it. Try again.',
      );
  };
  repeat(GUARD_EVERY_MS, stopping.signal, guard, (error) => console.error(`warroom: ${messageOf(error)}`));

  return {
    core,
    caller: {
      tenant: ROOM.tenant,
      room: ROOM.name,
      subject: process.env.USER || 'editor',
      identity: gitIdentity(root),
      policy,
      role,
      address: undefined,
    },
    links: protection.links,
    async close() {
      await settlesWithin(closeRoom('The editor has closed the connection.'), 10_000);
      stopping.abort();
      await core.running.halt();
      removeRedirections();
      await core.recorder.flush();
      await store.close();
      if (seat.release().isLast) protection.removePlaceholders();
    },
  };
}
