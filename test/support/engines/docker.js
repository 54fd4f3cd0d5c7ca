import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import Docker from 'dockerode';
import { pack } from 'tar-stream';

export const BUSYBOX = 'warroom-test-busybox:1';

export function connectDocker(url = process.env.DOCKER_HOST) {
  return url?.startsWith('unix://') ? new Docker({ socketPath: url.slice('unix://'.length) }) : new Docker();
}

/** Builds a tar archive. Each entry is a tar header with an optional `content`. */
export function createTar(entries) {
  const archive = pack();
  for (const { content = '', ...header } of entries) archive.entry(header, content);
  archive.finalize();
  return buffer(archive);
}

/**
 * Builds a tar archive of a root file system that has only a static busybox: no libc, /etc, /workspace or /tmp.
 * `without` lists applets to leave out, and `extra` lists tar entries to add.
 */
export function createBusyboxRootfs({ without = [], extra = [] } = {}) {
  const binary = ['/usr/bin/busybox', '/bin/busybox'].find(existsSync);
  if (!binary)
    throw new Error('The tests need a static busybox, which Debian and Ubuntu have as busybox-static.');
  const applets = execFileSync(binary, ['--list'], { encoding: 'utf8' }).trim().split('\n');
  const links = applets.filter((name) => ![...without, 'busybox'].includes(name));
  return createTar([
    { name: 'bin', type: 'directory', mode: 0o755 },
    { name: 'bin/busybox', mode: 0o755, content: readFileSync(binary) },
    ...links.map((name) => ({ name: `bin/${name}`, type: 'symlink', linkname: 'busybox' })),
    ...extra,
  ]);
}

/** Imports a root file system as an image, and returns its name. `changes` are Dockerfile instructions, such as ENV. */
export async function importImage(docker, name, rootfs, changes) {
  const [repo, tag] = name.split(':');
  const events = await buffer(
    await docker.importImage(Readable.from([rootfs]), {
      repo,
      tag,
      ...(changes && { changes: changes.join('\n') }),
    }),
  );
  if (events.includes('"error"')) throw new Error(`Cannot import ${name}: ${events}`);
  return name;
}

export async function importBusybox(docker) {
  const existing = await docker
    .getImage(BUSYBOX)
    .inspect()
    .catch(() => undefined);
  if (!existing) await importImage(docker, BUSYBOX, await createBusyboxRootfs());
}

/**
 * Starts a script in a sidecar that shares the container's PID namespace. It runs as root with CAP_SYS_PTRACE, which
 * it needs to access roomd.
 */
export async function startPrivilegedSidecar(container, script) {
  const { Id, Image } = await container.inspect();
  const sidecar = await new Docker({ modem: container.modem }).createContainer({
    Image,
    Entrypoint: ['sh', '-c', script],
    User: '0',
    NetworkDisabled: true,
    HostConfig: { NetworkMode: 'none', PidMode: `container:${Id}`, CapAdd: ['SYS_PTRACE'], AutoRemove: true },
  });
  await sidecar.start();
}
