// Runs a Docker daemon that does not affect the rest of the machine: it has its own directories and socket, and
// creates no bridge or firewall rule. A `location` argument names its `data` and `run` directories.
import { spawn } from 'node:child_process';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PATH } from './shell.js';

/** The private engine's location. Warroom tries its socket automatically, after the standard ones. */
export const PRIVATE_ENGINE = { data: '/var/lib/warroom-engine', run: '/run/warroom' };

export const getSocketPath = ({ run }) => `${run}/docker.sock`;

function readOrEmpty(file) {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return '';
  }
}

/**
 * Returns the pid in a pid file, or `undefined` if that is no longer one of this engine's processes. The command line
 * is checked because pids are reused.
 */
function readLivePid(file, run) {
  const pid = Number(readOrEmpty(file));
  return pid > 0 && readOrEmpty(`/proc/${pid}/cmdline`).includes(`${run}/`) ? pid : undefined;
}

export const findDaemonPid = ({ run }) => readLivePid(`${run}/docker.pid`, run);

function isResponding(socketPath) {
  return new Promise((resolve) => {
    get({ socketPath, path: '/_ping', agent: false, signal: AbortSignal.timeout(3000) }, (response) => {
      resolve(response.resume().statusCode === 200);
    }).on('error', () => resolve(false));
  });
}

/** Removes the pid files and socket of a killed daemon, which the next daemon would mistake for a running one's. */
async function removeStaleFiles(location) {
  const containerdPidFile = `${location.run}/exec/containerd/containerd.pid`;
  // containerd exits shortly after its daemon, so wait for it. If it keeps running, the next daemon reuses it.
  for (let attempt = 0; attempt < 200 && readLivePid(containerdPidFile, location.run); attempt++)
    await sleep(100);
  if (!readLivePid(containerdPidFile, location.run)) rmSync(containerdPidFile, { force: true });
  for (const file of [`${location.run}/docker.pid`, getSocketPath(location)]) rmSync(file, { force: true });
}

/**
 * Starts the daemon unless it is running, and waits until it responds. A daemon without a bridge deletes `docker0`,
 * even if another engine created it. To start one next to another engine, set `location.offline`, which gives it its
 * own network namespace.
 */
export async function startDaemon(location, settings = {}) {
  const { data, run } = location;
  const logFile = `${data}/dockerd.log`;
  let exited = false;
  if (!findDaemonPid(location)) {
    for (const directory of [data, run]) mkdirSync(directory, { recursive: true, mode: 0o711 });
    await removeStaleFiles(location);
    const config = {
      'data-root': `${data}/docker`,
      'exec-root': `${run}/exec`,
      pidfile: `${run}/docker.pid`,
      hosts: [`unix://${getSocketPath(location)}`],
      bridge: 'none',
      iptables: false,
      ip6tables: false,
      'ip-forward': false,
      'ip-masq': false,
      ...settings,
    };
    writeFileSync(`${run}/daemon.json`, JSON.stringify(config));
    const output = openSync(logFile, 'w');
    const options = { detached: true, stdio: ['ignore', output, output], env: { ...process.env, PATH } };
    // Engines on one machine may share a containerd. Without separate namespaces, they would remove each other's
    // containers.
    const namespaces = [
      `--containerd-namespace=${basename(run)}`,
      `--containerd-plugins-namespace=${basename(run)}-plugins`,
    ];
    const [program, ...args] = [...(location.offline ? ['unshare', '--net'] : []), 'dockerd'];
    const child = spawn(program, [...args, '--config-file', `${run}/daemon.json`, ...namespaces], options);
    for (const event of ['exit', 'error']) child.on(event, () => (exited = true));
    child.unref();
    closeSync(output);
  }
  const deadline = Date.now() + 120_000;
  while (!(await isResponding(getSocketPath(location)))) {
    if (exited || Date.now() > deadline)
      throw new Error(`dockerd did not start. The end of ${logFile}:\n${readOrEmpty(logFile).slice(-2000)}`);
    await sleep(200);
  }
}

/** Stops the daemon, even a frozen one, and waits for it to exit. Returns false if it was not running. */
export async function stopDaemon(location, signal = 'SIGTERM') {
  const pid = findDaemonPid(location);
  if (!pid) return false;
  process.kill(pid, signal);
  process.kill(pid, 'SIGCONT');
  const deadline = Date.now() + 120_000;
  while (existsSync(`/proc/${pid}`) && readOrEmpty(`/proc/${pid}/cmdline`) !== '') {
    if (Date.now() > deadline) throw new Error(`dockerd (process ${pid}) did not stop.`);
    await sleep(100);
  }
  return true;
}
