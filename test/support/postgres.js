import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { postgresFolder } from '../../scripts/setup/postgres.js';
import { freePort } from './ports.js';

export const POSTGRES = [postgresFolder() !== undefined, 'PostgreSQL’s server programs'];

/** PostgreSQL refuses to run as root. */
const NOBODY = process.getuid?.() === 0 ? { uid: 65_534, gid: 65_534 } : undefined;

export async function query(url, text, values) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return (await client.query(text, values).finally(() => client.end())).rows;
}

/** Leaves a transaction open after `text`, with its locks. */
export async function holding(context, url, text) {
  const client = new pg.Client(url).on('error', () => {});
  context.onTestFinished(() => client.end());
  await client.connect();
  await client.query(`begin; ${text}`);
  return client;
}

/** How many of the database's statements wait for a lock. */
export async function blocked(url) {
  const text = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
  return (await query(url, text)).length;
}

/** A real server on loopback, which is made when it is first needed. */
export class Postgres {
  #databases = 0;

  /** The URL of a new, empty database. */
  async database(options = '') {
    await (this.made ??= this.#make());
    const name = `test_${++this.#databases}`;
    await query(this.#url('postgres'), `create database ${name} ${options}`);
    return this.#url(name);
  }

  async start() {
    const settings = [
      'listen_addresses=127.0.0.1',
      `port=${this.port}`,
      'unix_socket_directories=',
      'max_connections=300',
    ];
    const args = ['-D', this.folder, ...settings.flatMap((each) => ['-c', each])];
    this.process = spawn(`${postgresFolder()}/postgres`, args, { ...NOBODY, cwd: this.folder });
    this.exited = once(this.process, 'exit');
    let log = '';
    this.process.stderr.on('data', (part) => (log = (log + part).slice(-2000)));
    while (!(await query(this.#url('postgres'), 'select 1').catch(() => false))) {
      if (this.process.exitCode !== null) throw new Error(`PostgreSQL did not start:\n${log}`);
      await sleep(100);
    }
  }

  /** As in a crash: every connection breaks, and the next start recovers. */
  async stop() {
    this.process?.kill('SIGQUIT');
    await this.exited;
  }

  async dispose() {
    await this.stop();
    if (this.folder) rmSync(this.folder, { recursive: true, force: true });
  }

  async #make() {
    this.folder = mkdtempSync(join(tmpdir(), 'warroom-test-'));
    if (NOBODY) chownSync(this.folder, NOBODY.uid, NOBODY.gid);
    const args = [
      '-D',
      this.folder,
      '--username=warroom',
      '--auth=trust',
      '--no-sync',
      '--no-locale',
      '--encoding=UTF8',
    ];
    execFileSync(`${postgresFolder()}/initdb`, args, { ...NOBODY, cwd: this.folder });
    this.port = await freePort();
    await this.start();
  }

  #url(database) {
    return `postgres://warroom:not-checked@127.0.0.1:${this.port}/${database}`;
  }
}
