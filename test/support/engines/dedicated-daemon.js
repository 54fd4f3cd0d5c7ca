import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { findDaemonPid, getSocketPath, startDaemon, stopDaemon } from '../../../scripts/setup/daemon.js';
import { hasProgram } from '../../../scripts/setup/shell.js';
import { connectDocker, importBusybox } from './docker.js';

export const DOCKERD_REQUIREMENT = [
  process.getuid?.() === 0 && hasProgram('dockerd'),
  'root and dockerd, to run a dedicated Docker daemon',
];

/** A Docker daemon that nothing else uses, so that a test can stop, kill or freeze it. */
export class DedicatedDaemon {
  constructor(settings) {
    // Use a short path, because the length of a Unix socket's path is limited.
    const directory = mkdtempSync('/var/tmp/wr-');
    this.location = {
      data: `${directory}/data`,
      run: `${directory}/e${directory.slice(-6).toLowerCase()}`,
      offline: true,
    };
    Object.assign(this, { directory, settings, url: `unix://${getSocketPath(this.location)}` });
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
    process.kill(findDaemonPid(this.location), name);
  }

  /** Returns whether every thread has stopped. SIGSTOP is asynchronous, so this can lag behind the signal. */
  isFrozen() {
    const tasks = `/proc/${findDaemonPid(this.location)}/task`;
    return readdirSync(tasks).every((task) =>
      /^State:\s+T/m.test(readFileSync(`${tasks}/${task}/status`, 'utf8')),
    );
  }

  /** Resumes or restarts the daemon, whatever state a test left it in, so that its containers can be removed. */
  async revive() {
    if (findDaemonPid(this.location)) this.signal('SIGCONT');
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
