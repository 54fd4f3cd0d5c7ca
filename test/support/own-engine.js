import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { daemonPid, socketOf, startDaemon, stopDaemon } from '../../scripts/setup/daemon.js';
import { has } from '../../scripts/setup/shell.js';
import { connectDocker, importBusybox } from './docker.js';

export const CAN_RUN_DOCKERD = [
  process.getuid?.() === 0 && has('dockerd'),
  'root and dockerd, to run an engine of its own',
];

/** A Docker daemon that may be stopped, killed and frozen, since nothing else uses it. */
export class OwnEngine {
  constructor(settings) {
    // A short path, since a socket's has a limit.
    const folder = mkdtempSync('/var/tmp/wr-');
    this.place = {
      data: `${folder}/data`,
      run: `${folder}/e${folder.slice(-6).toLowerCase()}`,
      offline: true,
    };
    Object.assign(this, { folder, settings, url: `unix://${socketOf(this.place)}` });
  }

  async start() {
    await startDaemon(this.place, this.settings);
    await importBusybox(connectDocker(this.url));
    return this;
  }

  stop(signal) {
    return stopDaemon(this.place, signal);
  }

  signal(name) {
    process.kill(daemonPid(this.place), name);
  }

  /** A signal is only a request: each thread stops in its own time. */
  isFrozen() {
    const tasks = `/proc/${daemonPid(this.place)}/task`;
    return readdirSync(tasks).every((task) =>
      /^State:\s+T/m.test(readFileSync(`${tasks}/${task}/status`, 'utf8')),
    );
  }

  /** Brings it back from whatever a test left it in, so that its containers can be removed. */
  async revive() {
    if (daemonPid(this.place)) this.signal('SIGCONT');
    await startDaemon(this.place, this.settings);
  }

  async dispose() {
    await this.stop();
    const mounts = readFileSync('/proc/mounts', 'utf8')
      .split('\n')
      .map((line) => line.split(' ')[1]);
    for (const mount of mounts.filter((path) => path?.startsWith(`${this.folder}/`)).reverse())
      execFileSync('umount', ['--lazy', mount]);
    rmSync(this.folder, { recursive: true, force: true });
  }
}
