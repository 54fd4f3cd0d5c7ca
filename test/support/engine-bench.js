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

/** A session with one roomd. */
export class Session extends Requester {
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

export async function outcomeOf(exchange) {
  const output = { stdout: '', stderr: '' };
  for await (const { bytes } of exchange) {
    const piece = bytes && decodeOutputChunk(bytes);
    if (piece) output[piece.stream] += piece.bytes;
  }
  return { ...output, ...(await exchange.reply) };
}

/** An engine under an instance of its own, which is emptied when the test ends. */
export async function engineBench(context, kind, settings) {
  if (kind.missing) context.skip(kind.missing);
  const [instance, secret, opened] = [newId(), newId(), []];
  const reopen = async () => opened[opened.push(await kind.open(instance, secret, settings)) - 1];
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
