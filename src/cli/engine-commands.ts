import { DockerApi } from '../engines/docker/api.ts';
import { baseImageName } from '../engines/docker/base-image.ts';
import { ensureImage } from '../engines/docker/images.ts';

export async function showEngine(): Promise<void> {
  const { url, info } = await DockerApi.connect(process.env);
  console.log(
    JSON.stringify({ url, version: info.ServerVersion, architecture: info.Architecture, cpus: info.NCPU }),
  );
}

export async function buildBase(): Promise<void> {
  const name = baseImageName();
  let printedAt = 0;
  await ensureImage(await DockerApi.connect(process.env), name, (text) => {
    // A download or a package manager reports many times a second.
    if (/\d/.test(text) && Date.now() - printedAt < 1000) return;
    printedAt = Date.now();
    console.error(text);
  });
  console.log(name);
}
