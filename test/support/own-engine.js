import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { daemonPid, socketOf, startDaemon, stopDaemon } from '../../scripts/setup/daemon.js';
import { has } from '../../scripts/setup/shell.js';
import { connectDocker, importBusybox } from './docker.js';

export const CAN_RUN_DOCKERD = [
  process.getuid?.() === 0 && has('dockerd'),
  'root and dockerd, to run a dedicated Docker daemon',
];

/** A Docker daemon that nothing else uses, so that a test can stop, kill or freeze it. */
export class OwnEngine {
  constructor(settings) {
    // Use a short path, because the length of a Unix socket's path is limited.
    const folder = mkdtempSync('/var/tmp/wr-');
    this.location = {
      data: `${folder}/data`,
      run: `${folder}/e${folder.slice(-6).toLowerCase()}`,
      offline: true,
    };
    Object.assign(this, { directory: folder, settings, url: `unix://${socketOf(this.location)}` });
  }

  async start() {
    await startDaemon(this.location, this.settings);
    await importBusybox(connectDocker(this.url));
    return this;
  }

  stop(signal) {
    return stopDaemon(this.location, signal);
  }

  signal(name) {
    process.kill(daemonPid(this.location), name);
  }

  /** Returns whether every thread has stopped. SIGSTOP is asynchronous, so this can lag behind the signal. */
  isFrozen() {
    const tasks = `/proc/${daemonPid(this.location)}/task`;
    return readdirSync(tasks).every((task) =>
      /^State:\s+T/m.test(readFileSync(`${tasks}/${task}/status`, 'utf8')),
    );
  }

  /** Resumes or restarts the daemon, whatever state a test left it in, so that its containers can be removed. */
  async revive() {
    if (daemonPid(this.location)) this.signal('SIGCONT');
    await startDaemon(this.location, this.settings);
  }

  async dispose() {
    await this.stop();
    const mounts = readFileSync('/proc/mounts', 'utf8')
      .split('\n')
      .map((line) => line.split(' ')[1]);
    for (const mount of mounts.filter((path) => path?.startsWith(`${this.directory}/`)).reverse())
      execFileSync('umount', ['--lazy', mount]);
    rmSync(this.directory, { recursive: true, force: true });
  }
}
