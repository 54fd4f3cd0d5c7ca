import { EmbeddedIssuer } from '../auth/embedded-issuer.ts';
import { trustOutsideIssuer } from '../auth/outside-issuer.ts';
import type { Trust } from '../auth/verifier.ts';
import { DockerApi } from '../engines/docker/api.ts';
import { DockerEngine } from '../engines/docker/docker-engine.ts';
import { WarroomError } from '../errors.ts';
import { Listener } from '../http/listener.ts';
import { VERSION } from '../package.ts';
import { loadPolicy } from '../policy/load.ts';
import { formatProblem } from '../policy/problems.ts';
import { tryLock } from '../store/sqlite.ts';
import { Store } from '../store/store.ts';
import { createLog, type Log } from '../telemetry/log.ts';
import { ensureDataFolder, keyFile, storeFile } from './data-folder.ts';
import { startGateway } from './gateway.ts';
import type { ServeOptions } from './serve-options.ts';

function trustOf(options: ServeOptions, log: Log): Trust {
  const {
    issuer,
    audience,
    jwksUrl,
    tenantClaim = 'tenant',
    roleClaim = 'role',
    roomsClaim = 'rooms',
  } = options;
  if (!issuer || !audience) return EmbeddedIssuer.open(keyFile(options.data)).trust();
  return trustOutsideIssuer(
    { issuer, audience, jwksUrl, claims: { tenant: tenantClaim, role: roleClaim, rooms: roomsClaim } },
    log,
  );
}

/** Takes everything that can fail before anything is logged, so that a failure to start is one clear line. */
export async function serve(options: ServeOptions): Promise<void> {
  const log = createLog(options.logLevel);
  const file = storeFile(options);
  const { policy, warnings } = loadPolicy(options.policy, process.env);
  ensureDataFolder(options.data);
  const trust = trustOf(options, log);

  // Two gateways on one store would each take the other's containers for leftovers.
  const lock = tryLock(`${file}.lock`);
  if (!lock)
    throw new WarroomError(
      'store_unavailable',
      `Another gateway is using ${file}. Stop it, or give this one its own --data.`,
    );
  const store = await Store.open(file);
  const api = await DockerApi.connect(process.env);
  const engine = new DockerEngine(api, store.instance, options.nodeImage);
  const listener = await Listener.open(options.host, options.port, '--port');
  const metricsListener = await Listener.open(
    options.metricsHost ?? options.host,
    options.metricsPort,
    '--metrics-port',
  );
  const gateway = await startGateway({
    options,
    policy,
    trust,
    store,
    engine,
    engineCpus: api.info.NCPU,
    listener,
    metricsListener,
    log,
  });

  for (const warning of warnings) log.warn(formatProblem(warning));
  if (api.info.SwapLimit === false)
    log.warn('the engine cannot limit swap: a room can pass its memory limit where the host has some');
  const facts = { url: listener.url, metricsUrl: `${metricsListener.url}/metrics`, instance: store.instance };
  log.info({ ...facts, version: VERSION, policy: options.policy, engine: api.url }, 'listening');
  // For a parent that started the gateway with an IPC channel.
  process.send?.(facts);

  let stopping: Promise<void> | undefined;
  for (const signal of ['SIGTERM', 'SIGINT'] as const) {
    // A second signal changes nothing: npm and a terminal each send one, and stopping takes a bounded time.
    process.on(signal, () => {
      if (!stopping) log.info({ signal }, 'stopping; rooms and their operations run on');
      stopping ??= gateway.stop().then(() => {
        lock.release();
        process.exit(0);
      });
    });
  }
}
