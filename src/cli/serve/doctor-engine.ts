import { openEngine } from '../../app/open-engine.ts';
import type { EngineName, ServeOptions } from '../../app/settings.ts';
import { DockerApi, listMissingLimits } from '../../engines/docker/client/docker-api.ts';
import { DockerEngine } from '../../engines/docker/docker-engine.ts';
import { computeHardLimit } from '../../engines/docker/volumes/volume-manager.ts';
import { type Engine, ignoreStatus } from '../../engines/engine.ts';
import { getErrorMessage } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { getBaseImageName } from '../../policy/sandboxes/image-recipe.ts';
import { formatSize } from '../../util/quantities.ts';
import { sandboxFingerprint } from '../../policy/sandboxes/fingerprint.ts';
import { SINGLE_GATEWAY_OWNERSHIP } from '../../rooms/room-ownership.ts';
import { createLog } from '../../telemetry/log.ts';
import { unlessAborted } from '../../util/async.ts';
import { describeRoomdError, Requester } from '../../wire/requester.ts';

/** The result of one of `warroom doctor`'s checks. */
export interface Diagnosis {
  check: 'policy' | 'store' | 'keys' | 'engine' | 'cgroups' | 'images' | 'disk';
  status: 'ok' | 'warning' | 'failed' | 'skipped';
  text: string;
  fix?: string;
}

/** Returns whether the capacity that the kernel reports for a new workspace is a limit on that workspace alone. */
type IsHardLimit = (capacity: number, disk: number) => boolean;

/** XFS rounds a limit up to whole blocks, and this is the largest block size. */
const MAX_BLOCK_BYTES = 64 * 1024;

/** Any other capacity is that of the engine's disk, which all rooms share, however small it is. */
const isProjectQuota: IsHardLimit = (capacity, disk) =>
  Math.abs(capacity - computeHardLimit(disk)) < MAX_BLOCK_BYTES;

/** A volume claim whose capacity is at most about twice the quota either has a limit or is a disk of its own. */
const isBoundedClaim: IsHardLimit = (capacity, disk) => capacity > 0 && capacity <= 2.1 * disk;

function describeDiskEnforcement(
  { name, disk }: Sandbox,
  isHardLimit: IsHardLimit,
  capacity = Infinity,
): Diagnosis {
  const quota = `the quota of ${formatSize(disk)} for the sandbox ${name}`;
  const text = isHardLimit(capacity, disk)
    ? `The kernel enforces a hard limit of ${formatSize(capacity)}, and the supervisor ${quota}.`
    : `Only the supervisor enforces ${quota}. Hostile code can exceed it: see docs/reference/disk-quota.md.`;
  return { check: 'disk', status: 'ok', text };
}

/** Starts a container for the sandbox as a room would, checks its disk limit, and removes it again. */
async function trySandbox(engine: Engine, sandbox: Sandbox, isHardLimit: IsHardLimit): Promise<Diagnosis[]> {
  const { name, cpus, memory, image = 'the base image' } = sandbox;
  const metadata = {
    id: SINGLE_GATEWAY_OWNERSHIP.newResourceId(),
    workspace: SINGLE_GATEWAY_OWNERSHIP.newResourceId(),
    sandbox: name,
    fingerprint: '',
    cpus,
    memory,
    pooled: false,
  };
  const signal = AbortSignal.timeout(300_000);
  let stderrTail = () => '';
  try {
    await engine.prepareImage(sandbox, () => {});
    const roomdStream = await engine.start(metadata, sandbox, { signal, onProgress() {} });
    stderrTail = () => roomdStream.stderrTail();
    const requester = new Requester(roomdStream.stream, false);
    const { capacityBytes } = await unlessAborted(requester.open('usage', {}).reply, signal).finally(() =>
      requester.close(new Error('done')),
    );
    return [
      { check: 'images', status: 'ok', text: `${image} starts, for the sandbox ${name}` },
      describeDiskEnforcement(sandbox, isHardLimit, capacityBytes),
    ];
  } catch (error) {
    const fix = `Fix the image or the runtime of the sandbox "${name}", or the cause that the message names.`;
    return [
      {
        check: 'images',
        status: 'failed',
        text: `${image}: ${stderrTail() || describeRoomdError(error)}`,
        fix,
      },
    ];
  } finally {
    await engine
      .removeContainer(metadata.id)
      .then(() => engine.removeWorkspace(metadata.workspace))
      .catch(() => {});
  }
}

function checkCgroups({ info }: DockerApi): Diagnosis {
  const missing = listMissingLimits(info);
  const fix =
    'Enable those controllers in the kernel’s command line. For rootless Docker, delegate them to your user in systemd.';
  if (missing.length > 0)
    return {
      check: 'cgroups',
      status: 'failed',
      text: `The engine cannot limit ${missing.join(', ')}.`,
      fix,
    };
  if (info.SwapLimit !== false)
    return { check: 'cgroups', status: 'ok', text: 'memory, swap, CPU and pids can be limited' };
  return {
    check: 'cgroups',
    status: 'warning',
    text: 'The engine cannot limit swap.',
    fix: 'Boot with swapaccount=1, or turn swap off.',
  };
}

async function* checkDocker(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const api = await DockerApi.connectUnchecked(process.env);
  yield { check: 'engine', status: 'ok', text: `Docker ${api.info.ServerVersion} at ${api.url}` };
  yield checkCgroups(api);
  const engine = new DockerEngine(api, `doctor${SINGLE_GATEWAY_OWNERSHIP.newResourceId()}`, options);
  for (const sandbox of sandboxes) {
    const name = sandbox.image ?? getBaseImageName();
    const fix = sandbox.image ? `docker pull ${name}` : 'warroom image base';
    const image = await api
      .request((docker) => docker.getImage(name).inspect())
      .catch(ignoreStatus(400, 404));
    if (image) yield* await trySandbox(engine, sandbox, isProjectQuota);
    else
      yield {
        check: 'images',
        status: 'warning',
        text: `The engine lacks ${name}. The first call will wait for it.`,
        fix,
      };
  }
}

async function* checkKubernetes(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const key = Buffer.from(
    SINGLE_GATEWAY_OWNERSHIP.newResourceId() + SINGLE_GATEWAY_OWNERSHIP.newResourceId(),
  );
  const { engine, url } = await openEngine(
    options,
    { instance: `doctor${SINGLE_GATEWAY_OWNERSHIP.newResourceId()}`, deriveKey: () => key },
    createLog('silent'),
  );
  yield { check: 'engine', status: 'ok', text: `Kubernetes at ${url}` };
  yield { check: 'cgroups', status: 'skipped', text: 'The kubelet applies the limits.' };
  for (const sandbox of sandboxes) yield* await trySandbox(engine, sandbox, isBoundedClaim);
  engine.close?.();
}

interface EngineCheck {
  run: (options: ServeOptions, sandboxes: Sandbox[]) => AsyncGenerator<Diagnosis>;
  /** The advice to print if `run` throws, which means that the engine cannot be reached. */
  fix: string;
}

const ENGINE_CHECKS: Record<EngineName, EngineCheck> = {
  docker: { run: checkDocker, fix: 'In a checkout, "npm start" installs and starts an engine.' },
  kubernetes: { run: checkKubernetes, fix: 'The Helm chart creates the namespace and the permissions.' },
};

export async function* checkEngine(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const writable = sandboxes.map((sandbox) => ({ ...sandbox, workspace: 'read-write' as const }));
  const distinct = [...new Map(writable.map((sandbox) => [sandboxFingerprint(sandbox), sandbox])).values()];
  const { run, fix } = ENGINE_CHECKS[options.engine];
  try {
    yield* run(options, distinct);
  } catch (error) {
    yield { check: 'engine', status: 'failed', text: getErrorMessage(error), fix };
    for (const check of ['cgroups', 'images'] as const)
      yield { check, status: 'skipped', text: 'It needs the engine.' };
  }
}
