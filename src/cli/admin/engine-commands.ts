import { DockerApi } from '../../engines/docker/client/docker-api.ts';
import { buildImage } from '../../engines/docker/images/build-image.ts';
import { ensureImage, inspectImage } from '../../engines/docker/images/image-preparer.ts';
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { PLACEHOLDER_ENVIRONMENT } from '../../policy/references/environment.ts';
import { getBaseImageName, MIRROR_VARIABLES } from '../../policy/sandboxes/image-recipe.ts';
import { loadPolicy } from '../../policy/load-policy.ts';
import { findLocalOrDefaultPolicy } from '../options.ts';

export async function runEngineCommand(): Promise<void> {
  const { url, info } = await DockerApi.connect(process.env);
  console.log(
    JSON.stringify({ url, version: info.ServerVersion, architecture: info.Architecture, cpus: info.NCPU }),
  );
}

export async function runImageBaseCommand(): Promise<void> {
  const name = getBaseImageName();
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
export async function runImageBuildCommand(names: string[], options: { policy?: string }): Promise<void> {
  const path = options.policy ?? findLocalOrDefaultPolicy();
  const { policies } = await loadPolicy(path, PLACEHOLDER_ENVIRONMENT);
  const buildableSandboxes = [policies.base, ...policies.layers.values()]
    .flatMap(({ sandboxes }) => [...sandboxes.values()])
    .filter(({ recipe }) => recipe);
  const unknownName = names.find((name) => !buildableSandboxes.some((sandbox) => sandbox.name === name));
  if (unknownName ?? buildableSandboxes.length === 0)
    throw new WarroomError(
      'not_found',
      `${path} has no sandbox ${unknownName ? `"${unknownName}" ` : ''}with "packages".`,
    );
  const recipesByTag = buildableSandboxes.flatMap(({ name, recipe }) =>
    recipe && (names.length === 0 || names.includes(name))
      ? [[recipe.tag, { name, ...recipe }] as const]
      : [],
  );
  const buildArgNames = [
    ...MIRROR_VARIABLES,
    ...['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [name, name.toUpperCase()]),
  ];
  const buildArgs = Object.fromEntries(
    buildArgNames.flatMap((name) => (process.env[name] ? [[name, process.env[name]]] : [])),
  );

  const api = await DockerApi.connect(process.env);
  for (const { name, tag, from, dockerfile } of new Map(recipesByTag).values()) {
    try {
      if (!(await inspectImage(api, tag))) {
        await ensureImage(api, from, () => {});
        await buildImage(api, tag, { Dockerfile: dockerfile }, console.error, buildArgs);
      }
    } catch (cause) {
      throw new WarroomError(
        'image_unavailable',
        `Cannot build the image of the sandbox "${name}": ${getErrorMessage(cause).replace(/^The command .* returned/s, 'a step returned')}`,
        { cause },
      );
    }
    console.log(tag);
  }
}
