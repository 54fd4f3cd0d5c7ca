import { DockerApi } from '../engines/docker/api.ts';
import { buildImage } from '../engines/docker/build.ts';
import { ensureImage, inspect } from '../engines/docker/images.ts';
import { messageOf, WarroomError } from '../errors.ts';
import { REFERENCES } from '../policy/environment.ts';
import { baseImageName, MIRROR_VARIABLES } from '../policy/images.ts';
import { loadPolicy } from '../policy/load.ts';
import { policyHere } from './options.ts';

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
    // Downloads and package managers report progress many times a second, so print at most one such line a second.
    if (/\d/.test(text) && Date.now() - printedAt < 1000) return;
    printedAt = Date.now();
    console.error(text);
  });
  console.log(name);
}

/** Builds the image of each sandbox that has `packages`, in any layer, and prints its name. */
export async function buildSandboxes(names: string[], options: { policy?: string }): Promise<void> {
  const path = options.policy ?? policyHere();
  const { policies } = await loadPolicy(path, REFERENCES);
  const all = [policies.base, ...policies.layers.values()]
    .flatMap(({ sandboxes }) => [...sandboxes.values()])
    .filter(({ recipe }) => recipe);
  const missing = names.find((name) => !all.some((sandbox) => sandbox.name === name));
  if (missing ?? all.length === 0)
    throw new WarroomError(
      'not_found',
      `${path} has no sandbox ${missing ? `"${missing}" ` : ''}with "packages".`,
    );
  const wanted = all.flatMap(({ name, recipe }) =>
    recipe && (names.length === 0 || names.includes(name))
      ? [[recipe.tag, { name, ...recipe }] as const]
      : [],
  );
  const variables = [
    ...MIRROR_VARIABLES,
    ...['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [name, name.toUpperCase()]),
  ];
  const given = Object.fromEntries(
    variables.flatMap((name) => (process.env[name] ? [[name, process.env[name]]] : [])),
  );

  const api = await DockerApi.connect(process.env);
  for (const { name, tag, from, dockerfile } of new Map(wanted).values()) {
    try {
      if (!(await inspect(api, tag))) {
        await ensureImage(api, from, () => {});
        await buildImage(api, tag, { Dockerfile: dockerfile }, console.error, given);
      }
    } catch (cause) {
      throw new WarroomError(
        'image_unavailable',
        `Cannot build the image of the sandbox "${name}": ${messageOf(cause).replace(/^The command .* returned/s, 'a step returned')}`,
        { cause },
      );
    }
    console.log(tag);
  }
}
