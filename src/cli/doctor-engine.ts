import { openEngine } from '../app/open-engine.ts';
import type { EngineName, ServeOptions } from '../app/settings.ts';
import { DockerApi, missingLimits } from '../engines/docker/api.ts';
import { DockerEngine } from '../engines/docker/docker-engine.ts';
import { hardLimitFor } from '../engines/docker/volumes.ts';
import { type Engine, ignoring } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { baseImageName } from '../policy/images.ts';
import { formatSize } from '../policy/quantities.ts';
import { profileOf } from '../policy/fingerprint.ts';
import { SOLE_TENURE } from '../rooms/tenure.ts';
import { createLog } from '../telemetry/log.ts';
import { unlessAborted } from '../waiting.ts';
import { describeRoomdError, Requester } from '../wire/requester.ts';

/** The result of one of `warroom doctor`'s checks. */
export interface Diagnosis {
  check: 'policy' | 'store' | 'keys' | 'engine' | 'cgroups' | 'images' | 'disk';
  verdict: 'ok' | 'warning' | 'failed' | 'skipped';
  text: string;
  mend?: string;
}

/** Returns whether the capacity that the kernel reports for a new workspace is a limit on that workspace alone. */
type IsHardLimit = (capacity: number, disk: number) => boolean;

/** XFS rounds a limit up to whole blocks, and this is the largest block size. */
const MAX_BLOCK_BYTES = 64 * 1024;

/** Any other capacity is that of the engine's disk, which all rooms share, however small it is. */
const isProjectQuota: IsHardLimit = (capacity, disk) =>
  Math.abs(capacity - hardLimitFor(disk)) < MAX_BLOCK_BYTES;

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
    : `Only the supervisor enforces ${quota}. Hostile code can pass it: see "The disk quota" in docs/operating.md.`;
  return { check: 'disk', verdict: 'ok', text };
}

/** Starts a container for the sandbox as a room would, checks its disk limit, and removes it again. */
async function trySandbox(engine: Engine, sandbox: Sandbox, isHardLimit: IsHardLimit): Promise<Diagnosis[]> {
  const { name, cpus, memory, image = 'the base image' } = sandbox;
  const facts = {
    id: SOLE_TENURE.newId(),
    workspace: SOLE_TENURE.newId(),
    sandbox: name,
    profile: '',
    cpus,
    memory,
    pooled: false,
  };
  const signal = AbortSignal.timeout(300_000);
  let complaints = () => '';
  try {
    await engine.prepare(sandbox, () => {});
    const attachment = await engine.start(facts, sandbox, { signal, onProgress() {} });
    complaints = () => attachment.complaints();
    const requester = new Requester(attachment.stream, false);
    const { capacityBytes } = await unlessAborted(requester.open('usage', {}).reply, signal).finally(() =>
      requester.close(new Error('done')),
    );
    return [
      { check: 'images', verdict: 'ok', text: `${image} starts, for the sandbox ${name}` },
      describeDiskEnforcement(sandbox, isHardLimit, capacityBytes),
    ];
  } catch (error) {
    const mend = `Fix the image or the runtime of the sandbox "${name}", or the cause that the message names.`;
    return [
      {
        check: 'images',
        verdict: 'failed',
        text: `${image}: ${complaints() || describeRoomdError(error)}`,
        mend,
      },
    ];
  } finally {
    await engine
      .removeContainer(facts.id)
      .then(() => engine.removeWorkspace(facts.workspace))
      .catch(() => {});
  }
}

function cgroupsOf({ info }: DockerApi): Diagnosis {
  const missing = missingLimits(info);
  const mend =
    'Enable those controllers in the kernel’s command line. For rootless Docker, delegate them to your user in systemd.';
  if (missing.length > 0)
    return {
      check: 'cgroups',
      verdict: 'failed',
      text: `The engine cannot limit ${missing.join(', ')}.`,
      mend,
    };
  if (info.SwapLimit !== false)
    return { check: 'cgroups', verdict: 'ok', text: 'memory, swap, CPU and pids can be limited' };
  return {
    check: 'cgroups',
    verdict: 'warning',
    text: 'The engine cannot limit swap.',
    mend: 'Boot with swapaccount=1, or turn swap off.',
  };
}

async function* checkDocker(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const api = await DockerApi.reach(process.env);
  yield { check: 'engine', verdict: 'ok', text: `Docker ${api.info.ServerVersion} at ${api.url}` };
  yield cgroupsOf(api);
  const engine = new DockerEngine(api, `doctor${SOLE_TENURE.newId()}`, options);
  for (const sandbox of sandboxes) {
    const name = sandbox.image ?? baseImageName();
    const mend = sandbox.image ? `docker pull ${name}` : 'warroom image base';
    const present = await api.ask((docker) => docker.getImage(name).inspect()).catch(ignoring(400, 404));
    if (present) yield* await trySandbox(engine, sandbox, isProjectQuota);
    else
      yield {
        check: 'images',
        verdict: 'warning',
        text: `The engine lacks ${name}. The first call will wait for it.`,
        mend,
      };
  }
}

async function* checkCluster(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const key = Buffer.from(SOLE_TENURE.newId() + SOLE_TENURE.newId());
  const { engine, url } = await openEngine(
    options,
    { instance: `doctor${SOLE_TENURE.newId()}`, keyFor: () => key },
    createLog('silent'),
  );
  yield { check: 'engine', verdict: 'ok', text: `Kubernetes at ${url}` };
  yield { check: 'cgroups', verdict: 'skipped', text: 'The kubelet applies the limits.' };
  for (const sandbox of sandboxes) yield* await trySandbox(engine, sandbox, isBoundedClaim);
  engine.close?.();
}

interface EngineCheck {
  run: (options: ServeOptions, sandboxes: Sandbox[]) => AsyncGenerator<Diagnosis>;
  /** The advice to print if `run` throws, which means that the engine cannot be reached. */
  mend: string;
}

const ENGINE_CHECKS: Record<EngineName, EngineCheck> = {
  docker: { run: checkDocker, mend: 'In a checkout, "npm start" installs and starts an engine.' },
  kubernetes: { run: checkCluster, mend: 'The Helm chart creates the namespace and the permissions.' },
};

export async function* checkEngine(options: ServeOptions, sandboxes: Sandbox[]): AsyncGenerator<Diagnosis> {
  const writable = sandboxes.map((sandbox) => ({ ...sandbox, workspace: 'read-write' as const }));
  const distinct = [...new Map(writable.map((sandbox) => [profileOf(sandbox), sandbox])).values()];
  const { run, mend } = ENGINE_CHECKS[options.engine];
  try {
    yield* run(options, distinct);
  } catch (error) {
    yield { check: 'engine', verdict: 'failed', text: messageOf(error), mend };
    for (const check of ['cgroups', 'images'] as const)
      yield { check, verdict: 'skipped', text: 'It needs the engine.' };
  }
}
