import { sandboxFingerprint } from '../../src/policy/sandboxes/fingerprint.ts';
import { decodeOutputChunk } from '../../src/wire/output-chunk.ts';
import { Requester } from '../../src/wire/requester.ts';
import { newId } from './engines.js';
import { MIB } from './fixtures.js';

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
export class Session extends Requester {
  /** Starts a script, and returns its pending request. */
  send(script, id = `op_${newId()}`) {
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
    return outcomeOf(this.send(script));
  }
}

/** Waits for a `run` request to finish, and returns its output together with roomd's reply. */
export async function outcomeOf(exchange) {
  const output = { stdout: '', stderr: '' };
  for await (const { bytes } of exchange) {
    const piece = bytes && decodeOutputChunk(bytes);
    if (piece) output[piece.stream] += piece.bytes;
  }
  return { ...output, ...(await exchange.reply) };
}

/**
 * Opens an engine (`kind` is an entry of `ENGINES`) with a new instance id, and removes its containers and workspaces
 * when the test ends. `start` starts a container and connects to its roomd. `reopen` opens another engine for the
 * same instance, as a restarted gateway does.
 */
export async function engineBench(context, kind, settings) {
  if (kind.missing) context.skip(kind.missing);
  const [instance, secret, opened] = [newId(), newId(), []];
  const reopen = async () => {
    const engine = await kind.open(instance, secret, settings);
    opened.push(engine);
    return engine;
  };
  const engine = await reopen();
  context.onTestFinished(async () => {
    await Promise.all((await engine.listContainers()).map(({ id }) => engine.removeContainer(id)));
    await Promise.all((await engine.listWorkspaces()).map((id) => engine.removeWorkspace(id)));
    for (const each of opened) each.close?.();
  });

  async function start(changes = {}, workspace = newId(), control = {}) {
    const sandbox = { ...SANDBOX, image: kind.image, ...changes };
    const { name, cpus, memory } = sandbox;
    const facts = {
      id: newId(),
      workspace,
      sandbox: name,
      fingerprint: sandboxFingerprint(sandbox),
      cpus,
      memory,
      pooled: false,
    };
    await engine.prepareImage(sandbox, () => {});
    const { stream } = await engine.start(facts, sandbox, {
      signal: context.signal,
      onProgress() {},
      ...control,
    });
    const session = new Session(stream, false);
    await session.open('status', { release: [] }).reply;
    return { facts, session };
  }
  return { engine, instance, reopen, start };
}
