// A Docker engine that leaves the machine alone: its own folders and socket, and no bridge or firewall rule.
import { spawn } from 'node:child_process';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PATH } from './shell.js';

/** Warroom looks for this socket by itself, after the usual ones. */
export const PRIVATE = { data: '/var/lib/warroom-engine', run: '/run/warroom' };

export const socketOf = ({ run }) => `${run}/docker.sock`;

function read(file) {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return '';
  }
}

/** The process in a pid file, provided that it is still one of this engine's: an id is used again. */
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

/** A daemon that was killed leaves files behind, which the next would take for a living one's. */
async function clearLeftovers(place) {
  const containerd = `${place.run}/exec/containerd/containerd.pid`;
  // Its containerd dies with it, though not at the same moment. One that does live on is used again.
  for (let turn = 0; turn < 200 && livePid(containerd, place.run); turn++) await sleep(100);
  if (!livePid(containerd, place.run)) rmSync(containerd, { force: true });
  for (const file of [`${place.run}/docker.pid`, socketOf(place)]) rmSync(file, { force: true });
}

/**
 * A daemon without a bridge deletes `docker0`, whoever made it. So one that starts beside another engine
 * needs `place.offline`, which gives it a network namespace of its own.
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
    // Engines on one machine may share a containerd, and would otherwise clean up each other's containers.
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

/** Says whether there was a daemon to stop. */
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
