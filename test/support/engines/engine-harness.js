import { sandboxFingerprint } from '../../../src/policy/sandboxes/fingerprint.ts';
import { decodeOutputChunk } from '../../../src/wire/output-chunk.ts';
import { Requester } from '../../../src/wire/requester.ts';
import { randomId } from './engines.js';
import { MIB } from '../fixtures.js';

const SANDBOX = {
  name: 'Odd_name.',
  cpus: 1,
  memory: 128 * MIB,
  pids: 64,
  disk: 16 * MIB,
  tmp: 4 * MIB,
  warm: 0,
  workspace: 'read-write',
};

/** A wire protocol session with one roomd, without a gateway. */
export class RoomdSession extends Requester {
  /** Starts a script, and returns its pending request. */
  send(script, id = `op_${randomId()}`) {
    const request = {
      cwd: '/workspace',
      env: {},
      paths: [],
      stdinBytes: null,
      timeoutMs: 120_000,
      release: [],
    };
    return this.open('run', { id, argv: ['sh', '-c', script], ...request });
  }

  sh(script) {
    return collectRunResult(this.send(script));
  }
}

/** Waits for a `run` request to finish, and returns its output together with roomd's reply. */
export async function collectRunResult(pendingRequest) {
  const output = { stdout: '', stderr: '' };
  for await (const { bytes } of pendingRequest) {
    const chunk = bytes && decodeOutputChunk(bytes);
    if (chunk) output[chunk.stream] += chunk.bytes;
  }
  return { ...output, ...(await pendingRequest.reply) };
}

/**
 * Opens an engine (`kind` is an entry of `ENGINES`) with a new instance id, and removes its containers and workspaces
 * when the test ends. `start` starts a container and connects to its roomd. `reopen` opens another engine for the
 * same instance, as a restarted gateway does.
 */
export async function createEngineHarness(context, kind, settings) {
  if (kind.missing) context.skip(kind.missing);
  const [instance, secret, opened] = [randomId(), randomId(), []];
  const reopen = async () => {
    const engine = await kind.open(instance, secret, settings);
    opened.push(engine);
    return engine;
  };
  const engine = await reopen();
  context.onTestFinished(async () => {
    await Promise.all((await engine.listContainers()).map(({ id }) => engine.removeContainer(id)));
    await Promise.all((await engine.listWorkspaces()).map((id) => engine.removeWorkspace(id)));
    for (const openedEngine of opened) openedEngine.close?.();
  });

  async function start(sandboxOverrides = {}, workspace = randomId(), startOptions = {}) {
    const sandbox = { ...SANDBOX, image: kind.image, ...sandboxOverrides };
    const { name, cpus, memory } = sandbox;
    const metadata = {
      id: randomId(),
      workspace,
      sandbox: name,
      fingerprint: sandboxFingerprint(sandbox),
      cpus,
      memory,
      pooled: false,
    };
    await engine.prepareImage(sandbox, () => {});
    const { stream } = await engine.start(metadata, sandbox, {
      signal: context.signal,
      onProgress() {},
      ...startOptions,
    });
    const session = new RoomdSession(stream, false);
    await session.open('status', { release: [] }).reply;
    return { metadata, session };
  }
  return { engine, instance, reopen, start };
}
