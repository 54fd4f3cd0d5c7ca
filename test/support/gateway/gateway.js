import { fork, spawn } from 'node:child_process';
import { createPrivateKey, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { SignJWT } from 'jose';
import { CLI } from '../../../scripts/setup/shell.js';
import { connect, RoomClient } from '../clients/room-client.js';
import { connectDocker } from '../engines/docker.js';

/** Starts the CLI. `seen.stdout` is its output so far, and `finished` resolves with its exit code and output. */
export function startWarroom(args, options = {}) {
  const child = spawn(process.execPath, [CLI, ...args], {
    ...options,
    env: { ...process.env, ...options.env },
  });
  const seen = { stdout: '' };
  child.stdout.setEncoding('utf8').on('data', (chunk) => (seen.stdout += chunk));
  const finished = Promise.all([text(child.stderr), once(child, 'close')]).then(([stderr, [code]]) => ({
    code,
    stderr,
    ...seen,
  }));
  return { child, seen, finished };
}

/** Runs the CLI to completion, and returns `{ code, stdout, stderr }`. */
export function runWarroom(args, options) {
  return startWarroom(args, options).finished;
}

/** A real `warroom serve` process, on free loopback ports and with its own temporary data directory. */
export class Gateway {
  logs = '';
  #clients = [];

  /** Without a `policy`, the gateway serves the default policy. */
  constructor({ policy, flags = [], env = {}, cli = CLI, execArgv = [], data } = {}) {
    Object.assign(this, { policy, flags, env, cli, execArgv });
    this.directory = mkdtempSync(join(tmpdir(), 'warroom-test-'));
    this.data = data ?? join(this.directory, 'data');
    this.docker = connectDocker(env.DOCKER_HOST);
  }

  /**
   * Starts the process, and sets `url`, `metricsUrl` and `instance`. It can be called again after `stop`, but
   * existing clients must then reconnect.
   */
  async start() {
    const file = join(this.directory, 'policy.json');
    if (this.policy) writeFileSync(file, JSON.stringify(this.policy));
    const settings = ['--data', this.data, '--port', '0', '--metrics-port', '0', '--queue-timeout', '3m'];
    this.process = fork(
      this.cli,
      ['serve', ...settings, ...(this.policy ? ['--policy', file] : []), ...this.flags],
      {
        env: { ...process.env, ...this.env },
        execArgv: this.execArgv,
        cwd: this.directory,
        silent: true,
      },
    );
    for (const stream of [this.process.stdout, this.process.stderr])
      stream.on('data', (chunk) => (this.logs += chunk));
    this.exited = once(this.process, 'close');
    const failed = this.exited.then(() =>
      Promise.reject(new Error(`The gateway did not start:\n${this.logs}`)),
    );
    const [addresses] = await Promise.race([once(this.process, 'message'), failed]);
    return Object.assign(this, addresses);
  }

  /** Stops the process, and returns its exit code. */
  async stop(signal = 'SIGTERM') {
    this.process.kill(signal);
    return (await this.exited)[0];
  }

  /** Kills the process, and removes its containers, volumes and files. */
  async dispose() {
    await Promise.allSettled(this.#clients.map((client) => client.close()));
    if (this.process) await this.stop('SIGKILL');
    // Retry, because the engine may still be creating or removing what the gateway last requested.
    for (let round = 0; this.instance && round < 50; round++) {
      const [containers, volumes] = [await this.containers(), await this.volumes()];
      if (containers.length + volumes.length === 0) break;
      if (round > 0) await sleep(200);
      await Promise.allSettled(
        containers.map(({ Id }) => this.docker.getContainer(Id).remove({ force: true })),
      );
      await Promise.allSettled(volumes.map((name) => this.docker.getVolume(name).remove()));
    }
    rmSync(this.directory, { recursive: true, force: true });
  }

  /** Returns an agent token signed with the gateway's key. Set a claim to `undefined` to omit it. */
  token(claims = {}) {
    const key = createPrivateKey(readFileSync(join(this.data, 'signing-key.pem')));
    const standard = {
      iss: 'warroom',
      aud: 'warroom',
      sub: 'agent',
      exp: Math.floor(Date.now() / 1000) + 7200,
    };
    const payload = { ...standard, tenant: 'acme', role: 'engineer', rooms: ['*'], ...claims };
    return new SignJWT(payload).setProtectedHeader({ alg: 'ES256' }).sign(key);
  }

  async adminToken(tenants = '*') {
    return (await runWarroom(['token', '--admin', '--tenant', tenants, '--data', this.data])).stdout.trim();
  }

  /** Connects a `RoomClient` to a room. Without a `name`, the room is a new one. */
  async room({
    name = `room-${randomUUID().slice(0, 8)}`,
    tenant = 'acme',
    role = 'engineer',
    subject = 'agent',
    era,
    options,
  } = {}) {
    const token = await this.token({ tenant, role, sub: subject, rooms: [name] });
    const connection = await connect(`${this.url}/rooms/${name}/mcp`, token, era, options);
    this.#clients.push(connection.client);
    return new RoomClient(this, { tenant, name, token, ...connection });
  }

  containers() {
    return this.docker.listContainers({
      all: true,
      filters: { label: [`warroom.instance=${this.instance}`] },
    });
  }

  async volumes() {
    const { Volumes } = await this.docker.listVolumes({
      filters: { label: [`warroom.instance=${this.instance}`] },
    });
    return (Volumes ?? []).map(({ Name }) => Name);
  }

  async scrape() {
    return (await fetch(this.metricsUrl)).text();
  }

  /** Returns the sum of the series of a metric that have these labels. */
  async metric(name, labels = {}) {
    const labelPairs = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const series = (await this.scrape()).split('\n').filter((line) => line.split(/[{ ]/)[0] === name);
    return series
      .filter((line) => labelPairs.every((pair) => line.includes(pair)))
      .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  }

  /** Returns the records that `warroom audit` prints with these flags. */
  async audit(...filters) {
    const { stdout } = await runWarroom(['audit', '--data', this.data, ...filters]);
    return stdout
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  }

  /** Returns the process's resident memory in bytes: current (`VmRSS`) or peak (`VmHWM`). Linux only. */
  memory(field = 'VmRSS') {
    return (
      1024 *
      Number(
        new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${this.process.pid}/status`, 'utf8'))[1],
      )
    );
  }
}
