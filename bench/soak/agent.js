import { setTimeout as sleep } from 'node:timers/promises';

/** A call that takes this long has hung. It exceeds the longest fault plus the time needed to detect it. */
const HANG_MS = 150_000;

/** Makes random calls in one room, and records what the gateway acknowledged so that it can be verified later. */
export class Agent {
  #room;
  #writtenFiles = new Map();
  #succeededTurns = new Set();
  #refusedTurns = new Set();
  #problems = [];
  #turn = 0;

  constructor(gateway, index, random, count) {
    Object.assign(this, {
      gateway,
      random,
      count,
      roomOptions: {
        name: `room-${index}`,
        tenant: `tenant-${index % 4}`,
        era: index % 2 ? 'legacy' : 'modern',
      },
    });
  }

  /** Calls a tool. Returns `undefined` if the call got no response, usually because the gateway went down. */
  async call(tool, args) {
    const { process: gatewayProcess } = this.gateway;
    const gatewayExit = new AbortController();
    const abort = () => setTimeout(() => gatewayExit.abort(), 500);
    gatewayProcess.once('close', abort).setMaxListeners(0);
    try {
      if (this.#room?.serving !== gatewayProcess)
        this.#room = Object.assign(await this.gateway.room(this.roomOptions), { serving: gatewayProcess });
      const result = await this.#room.call(tool, args, { timeout: HANG_MS, signal: gatewayExit.signal });
      this.count(`call: ${result.status}${result.code ? ` (${result.code})` : ''}`);
      if (/^(image_unavailable|room_start_failed|internal_error)$/.test(result.code))
        this.count(`cause: ${result.message.replace(/[\da-f]{12,}/g, '…')}`);
      return result;
    } catch (error) {
      if (/timed out/i.test(error.message)) this.#problems.push(`${tool} hung`);
      this.count('call: no gateway');
      this.#room = undefined;
      await sleep(500);
      return undefined;
    } finally {
      gatewayProcess.off('close', abort);
    }
  }

  async work(shouldContinue) {
    const actions = [
      this.#write,
      this.#write,
      this.#append,
      this.#append,
      this.#runLongOperation,
      this.#flood,
      this.#cancel,
    ];
    while (shouldContinue()) {
      await this.random.pick(actions).call(this, ++this.#turn);
      // Occasionally stay idle for long enough that the room's container is removed.
      await sleep(this.random.below(200) === 0 ? 26_000 : this.random.below(600));
    }
  }

  async #write(turn) {
    const [path, content] = [`files/${turn}`, `${turn} `.repeat(1 + this.random.below(2000))];
    if ((await this.call('workspace_write', { path, content }))?.status === 'succeeded')
      this.#writtenFiles.set(path, content);
  }

  async #append(turn) {
    const { status, stdout } =
      (await this.call('sh', { script: `echo ${turn} >> runs; echo ${turn}` })) ?? {};
    if (status === 'succeeded' && stdout !== `${turn}\n`)
      this.#problems.push(`call ${turn} returned another call’s output`);
    if (status === 'succeeded') this.#succeededTurns.add(turn);
    if (status === 'refused') this.#refusedTurns.add(turn);
  }

  async #runLongOperation(turn) {
    let result = await this.call('start', {
      script: `echo ${turn} >> runs; sleep ${this.random.below(3)}; echo ${turn}`,
    });
    const operationId = result?.operationId;
    const deadline = Date.now() + HANG_MS;
    while (operationId && (!result || result.status === 'running')) {
      if (Date.now() > deadline) {
        this.#problems.push(`operation ${turn} never ended`);
        return;
      }
      result = await this.call('operation_wait', { operationId, timeoutSeconds: 5 });
    }
    if (result?.code === 'not_found' && operationId) this.#problems.push(`operation ${turn} was forgotten`);
    if (result?.status === 'succeeded' && result.stdout !== `${turn}\n`)
      this.#problems.push(`operation ${turn} lost output`);
    if (result?.status === 'succeeded') this.#succeededTurns.add(turn);
  }

  async #flood() {
    const { status, stdoutBytes } = (await this.call('sh', { script: 'head -c 600000 /dev/zero' })) ?? {};
    if (status === 'succeeded' && stdoutBytes !== 600_000) this.#problems.push('a flood lost output');
  }

  async #cancel() {
    const { operationId } = (await this.call('start', { script: 'sleep 20' })) ?? {};
    if (operationId) await this.call('operation_cancel', { operationId });
  }

  /** Retries a call until it succeeds or reports `not_found`. Throws after `HANG_MS`. */
  async #retryUntilDone(tool, args) {
    for (const deadline = Date.now() + HANG_MS; Date.now() < deadline; await sleep(1000)) {
      const result = await this.call(tool, args);
      if (result?.status === 'succeeded' || result?.code === 'not_found') return result;
    }
    throw new Error(`${this.roomOptions.name}: ${tool} still fails after the last fault.`);
  }

  /** Checks the workspace against what was acknowledged, and deletes the room. Returns the problems found. */
  async verifyAndDelete() {
    for (const [path, content] of this.#writtenFiles) {
      this.count('acknowledged writes, read back');
      if ((await this.#retryUntilDone('workspace_read', { path })).content !== content)
        this.#problems.push(`${path} was lost`);
    }
    const runs = (
      (await this.#retryUntilDone('workspace_read', { path: 'runs', maxBytes: 2 ** 23 })).content ?? ''
    )
      .split('\n')
      .filter(Boolean)
      .map(Number);
    const recordedTurns = new Set(runs);
    if (recordedTurns.size !== runs.length) this.#problems.push('a command ran twice');
    if ([...this.#succeededTurns].some((turn) => !recordedTurns.has(turn)))
      this.#problems.push('a command’s write was lost');
    if ([...this.#refusedTurns].some((turn) => recordedTurns.has(turn)))
      this.#problems.push('a command that was refused ran');
    await this.#retryUntilDone('room_close', { deleteWorkspace: true });
    return this.#problems.map((problem) => `${this.roomOptions.name}: ${problem}`);
  }
}
