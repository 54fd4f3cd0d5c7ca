/** The volume that lets roomd run in any image. It holds roomd's script, koffi, and Node with its libraries. */
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { z } from 'zod';
import { WarroomError } from '../../../errors.ts';
import { resolvePackageFile } from '../../../package.ts';
import { RUNTIME_DIRECTORY } from '../../roomd-runtime.ts';
import { EngineApiError } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { type TarEntry, writeContainerFiles } from '../client/archive.ts';
import type { VolumeRecipe } from './support-volume.ts';

/** The image that Node is copied from if the gateway's own Node cannot run in a container. */
const NODE_IMAGE = 'node:22.20.0-bookworm-slim';

const COPY_NODE_SCRIPT = `
  set -e
  node=$(command -v node)
  cp -L "$node" ${RUNTIME_DIRECTORY}/runtime
  for file in $(ldd "$node" | grep -o '/[^ ]*'); do
    case $file in */ld-*) cp -L "$file" ${RUNTIME_DIRECTORY}/ld.so ;; *) cp -L "$file" ${RUNTIME_DIRECTORY}/ ;; esac
  done
  chmod -R a+rX ${RUNTIME_DIRECTORY}`;

const ARCHITECTURES: Record<string, string> = { x64: 'x86_64', arm64: 'aarch64' };

/**
 * Reads koffi's binaries for the daemon's architecture, which can differ from the gateway's. There is one for each
 * C library, and roomd loads the one that matches.
 */
function readKoffiBinaries({ info }: DockerApi): { name: string; mode: number; content: Buffer }[] {
  const architecture = Object.keys(ARCHITECTURES).find((each) => ARCHITECTURES[each] === info.Architecture);
  if (!architecture)
    throw new WarroomError(
      'engine_unavailable',
      `The Docker engine runs on ${info.Architecture}, and rooms need x86_64 or aarch64.`,
    );
  return ['glibc', 'musl'].map((libc) => {
    const name = `koffi-${architecture}-${libc}.node`;
    return { name, mode: 0o555, content: readFileSync(resolvePackageFile(`dist/koffi/${name}`)) };
  });
}

/** Lists the gateway's own Node binary and its libraries. Returns `undefined` if they would not run in a container. */
function listGatewayNodeFiles(api: DockerApi): { name: string; file: string }[] | undefined {
  const isSamePlatform =
    process.platform === 'linux' && ARCHITECTURES[process.arch] === api.info.Architecture;
  // A Linux distribution's shared build of Node cannot be copied, because it also reads files from /usr/share.
  if (!isSamePlatform || Reflect.get(process.config.variables, 'node_shared') === true) return undefined;
  try {
    const libraries = new Set(
      execFileSync('ldd', [process.execPath], { encoding: 'utf8' }).match(/\/\S+(?= \(0x)/g),
    );
    const files = [...libraries].map((file) => ({ file, name: basename(file).replace(/^ld-.*/, 'ld.so') }));
    return files.some(({ name }) => name === 'ld.so')
      ? [...files, { name: 'runtime', file: process.execPath }]
      : undefined;
  } catch {
    return undefined;
  }
}

export interface RuntimeSource {
  /** The image that Node is copied from, if any. It must be present before the volume is filled. */
  nodeImage: string | undefined;
  /** Returns the volume's recipe. The helper container needs an image, so `anyImage` is any that the daemon has. */
  createRecipe(anyImage: string): VolumeRecipe;
}

/**
 * Decides where the runtime volume's files come from. The volume is named after a hash of its content, so a new release
 * never overwrites one that is in use.
 */
export function resolveRuntimeSource(api: DockerApi, configuredImage: string | undefined): RuntimeSource {
  const script = {
    name: 'roomd.cjs',
    mode: 0o444,
    content: readFileSync(resolvePackageFile('dist/roomd.cjs')),
  };
  const roomdFiles = [script, ...readKoffiBinaries(api)];
  const nodeFiles = configuredImage ? undefined : listGatewayNodeFiles(api);
  const nodeImage = nodeFiles ? undefined : (configuredImage ?? NODE_IMAGE);

  const hash = createHash('sha256').update(nodeImage ?? process.version);
  for (const { content } of roomdFiles) hash.update(content);
  for (const { name, file } of nodeFiles ?? []) {
    // Node's binary is identified by its version and size, because hashing all of it would slow down every start.
    hash.update(name).update(name === 'runtime' ? String(statSync(file).size) : readFileSync(file));
  }
  const name = `warroom-runtime-${hash.digest('hex').slice(0, 16)}`;

  const fill = async (helperId: string) => {
    if (nodeImage) await runCopyScript(api, helperId, nodeImage);
    const entries: TarEntry[] = (nodeFiles ?? []).map((file) => ({ ...file, mode: 0o555 }));
    await writeContainerFiles(api, helperId, RUNTIME_DIRECTORY, [...entries, ...roomdFiles]);
  };
  const command = ['/bin/sh', '-c', COPY_NODE_SCRIPT];
  return {
    nodeImage,
    createRecipe: (anyImage) => ({
      name,
      mountPath: RUNTIME_DIRECTORY,
      image: nodeImage ?? anyImage,
      copiesImage: false,
      command,
      fill,
    }),
  };
}

async function runCopyScript(api: DockerApi, helperId: string, image: string): Promise<void> {
  await api.request((docker) => docker.getContainer(helperId).start());
  const exitStatus = await api.request<unknown>((docker) => docker.getContainer(helperId).wait());
  if (z.object({ StatusCode: z.number() }).parse(exitStatus).StatusCode !== 0) {
    throw new EngineApiError(500, `Node could not be copied out of ${image}, which needs sh, ldd and node`);
  }
}
