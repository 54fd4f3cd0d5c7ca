// Runs a Docker daemon that does not affect the rest of the machine: it has its own directories and socket, and
// creates no bridge or firewall rule. A `location` argument names its `data` and `run` directories.
import { spawn } from 'node:child_process';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PATH } from './shell.js';

/** The private engine's location. Warroom tries its socket automatically, after the standard ones. */
export const PRIVATE = { data: '/var/lib/warroom-engine', run: '/run/warroom' };

export const socketOf = ({ run }) => `${run}/docker.sock`;

function read(file) {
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
function livePid(file, run) {
  const pid = Number(read(file));
  return pid > 0 && read(`/proc/${pid}/cmdline`).includes(`${run}/`) ? pid : undefined;
}

export const daemonPid = ({ run }) => livePid(`${run}/docker.pid`, run);

function answers(socketPath) {
  return new Promise((resolve) => {
    get({ socketPath, path: '/_ping', agent: false, signal: AbortSignal.timeout(3000) }, (response) => {
      resolve(response.resume().statusCode === 200);
    }).on('error', () => resolve(false));
  });
}

/** Removes the pid files and socket of a killed daemon, which the next daemon would mistake for a running one's. */
async function clearLeftovers(place) {
  const containerd = `${place.run}/exec/containerd/containerd.pid`;
  // containerd exits shortly after its daemon, so wait for it. If it keeps running, the next daemon reuses it.
  for (let turn = 0; turn < 200 && livePid(containerd, place.run); turn++) await sleep(100);
  if (!livePid(containerd, place.run)) rmSync(containerd, { force: true });
  for (const file of [`${place.run}/docker.pid`, socketOf(place)]) rmSync(file, { force: true });
}

/**
 * Starts the daemon unless it is running, and waits until it responds. A daemon without a bridge deletes `docker0`,
 * even if another engine created it. To start one next to another engine, set `location.offline`, which gives it its
 * own network namespace.
 */
export async function startDaemon(place, settings = {}) {
  const { data, run } = place;
  const log = `${data}/dockerd.log`;
  let exited = false;
  if (!daemonPid(place)) {
    for (const folder of [data, run]) mkdirSync(folder, { recursive: true, mode: 0o711 });
    await clearLeftovers(place);
    const config = {
      'data-root': `${data}/docker`,
      'exec-root': `${run}/exec`,
      pidfile: `${run}/docker.pid`,
      hosts: [`unix://${socketOf(place)}`],
      bridge: 'none',
      iptables: false,
      ip6tables: false,
      'ip-forward': false,
      'ip-masq': false,
      ...settings,
    };
    writeFileSync(`${run}/daemon.json`, JSON.stringify(config));
    const output = openSync(log, 'w');
    const options = { detached: true, stdio: ['ignore', output, output], env: { ...process.env, PATH } };
    // Engines on one machine may share a containerd. Without separate namespaces, they would remove each other's
    // containers.
    const namespaces = [
      `--containerd-namespace=${basename(run)}`,
      `--containerd-plugins-namespace=${basename(run)}-plugins`,
    ];
    const [program, ...args] = [...(place.offline ? ['unshare', '--net'] : []), 'dockerd'];
    const child = spawn(program, [...args, '--config-file', `${run}/daemon.json`, ...namespaces], options);
    for (const event of ['exit', 'error']) child.on(event, () => (exited = true));
    child.unref();
    closeSync(output);
  }
  const deadline = Date.now() + 120_000;
  while (!(await answers(socketOf(place)))) {
    if (exited || Date.now() > deadline)
      throw new Error(`dockerd did not start. The end of ${log}:\n${read(log).slice(-2000)}`);
    await sleep(200);
  }
}

/** Stops the daemon, even a frozen one, and waits for it to exit. Returns false if it was not running. */
export async function stopDaemon(place, signal = 'SIGTERM') {
  const pid = daemonPid(place);
  if (!pid) return false;
  process.kill(pid, signal);
  process.kill(pid, 'SIGCONT');
  const deadline = Date.now() + 120_000;
  while (existsSync(`/proc/${pid}`) && read(`/proc/${pid}/cmdline`) !== '') {
    if (Date.now() > deadline) throw new Error(`dockerd (process ${pid}) did not stop.`);
    await sleep(100);
  }
  return true;
}
