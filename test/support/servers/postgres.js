import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { findPostgresBinDirectory } from '../../../scripts/setup/postgres.js';
import { findFreePort } from './free-port.js';

export const POSTGRES_REQUIREMENT = [
  findPostgresBinDirectory() !== undefined,
  'PostgreSQL’s server programs',
];

/** The user to run PostgreSQL as if the tests run as root, which PostgreSQL refuses. */
const NOBODY = process.getuid?.() === 0 ? { uid: 65_534, gid: 65_534 } : undefined;

export async function query(url, sql, values) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return (await client.query(sql, values).finally(() => client.end())).rows;
}

/** Runs `sql` in a transaction that stays open, and holds its locks, until the test ends. Returns the client. */
export async function holdTransaction(context, url, sql) {
  const client = new pg.Client(url).on('error', () => {});
  context.onTestFinished(() => client.end());
  await client.connect();
  await client.query(`begin; ${sql}`);
  return client;
}

/** Returns the number of statements in the database that are waiting for a lock. */
export async function countBlockedStatements(url) {
  const sql = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
  return (await query(url, sql)).length;
}

/** A real PostgreSQL server on loopback. It is initialized and started on first use. */
export class PostgresServer {
  #databaseCount = 0;

  /** Creates an empty database, and returns its URL. */
  async database(options = '') {
    await (this.initialized ??= this.#initialize());
    const name = `test_${++this.#databaseCount}`;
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
    const args = ['-D', this.directory, ...settings.flatMap((setting) => ['-c', setting])];
    this.process = spawn(`${findPostgresBinDirectory()}/postgres`, args, { ...NOBODY, cwd: this.directory });
    this.exited = once(this.process, 'exit');
    let log = '';
    this.process.stderr.on('data', (chunk) => (log = (log + chunk).slice(-2000)));
    while (!(await query(this.#url('postgres'), 'select 1').catch(() => false))) {
      if (this.process.exitCode !== null) throw new Error(`PostgreSQL did not start:\n${log}`);
      await sleep(100);
    }
  }

  /** Stops the server as if it had crashed: every connection breaks, and the next start runs recovery. */
  async stop() {
    this.process?.kill('SIGQUIT');
    await this.exited;
  }

  async dispose() {
    await this.stop();
    if (this.directory) rmSync(this.directory, { recursive: true, force: true });
  }

  async #initialize() {
    this.directory = mkdtempSync(join(tmpdir(), 'warroom-test-'));
    if (NOBODY) chownSync(this.directory, NOBODY.uid, NOBODY.gid);
    const args = [
      '-D',
      this.directory,
      '--username=warroom',
      '--auth=trust',
      '--no-sync',
      '--no-locale',
      '--encoding=UTF8',
    ];
    execFileSync(`${findPostgresBinDirectory()}/initdb`, args, { ...NOBODY, cwd: this.directory });
    this.port = await findFreePort();
    await this.start();
  }

  #url(database) {
    return `postgres://warroom:not-checked@127.0.0.1:${this.port}/${database}`;
  }
}
