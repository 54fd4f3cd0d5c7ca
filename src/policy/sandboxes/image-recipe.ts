/** Describes the images that Warroom builds. Each image's tag is a hash of its build inputs. */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { resolvePackageFile } from '../../package.ts';
import type { SandboxEntry } from '../schema/policy-file.ts';

export const readBaseImageFile = (name: string) =>
  readFileSync(resolvePackageFile(`images/base/${name}`), 'utf8');

/** Returns the base image's name. Its tag changes with the recipe, so a release that changes the recipe rebuilds it. */
export function getBaseImageName(): string {
  const recipeHash = createHash('sha256')
    .update(readBaseImageFile('Dockerfile'))
    .update(readBaseImageFile('packages.txt'));
  return `warroom-base:${recipeHash.digest('hex').slice(0, 12)}`;
}

/** The environment variables that point a build at package mirrors. They are not stored in the image. */
export const MIRROR_VARIABLES = ['NPM_CONFIG_REGISTRY', 'PIP_INDEX_URL', 'PIP_TRUSTED_HOST'];

const INSTALL_SCRIPTS = {
  system: `if command -v apt-get >/dev/null; then
  apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@" && rm -rf /var/lib/apt/lists/*
elif command -v apk >/dev/null; then apk add --no-cache "$@"
elif command -v dnf >/dev/null; then dnf install -y "$@" && dnf clean all
else echo "The image has no apt-get, apk or dnf." >&2; exit 1; fi`,
  npm: 'npm install --global --no-audit --no-fund --cache /tmp/npm "$@" && rm -rf /tmp/npm',
  pip: 'PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir "$@"',
};

/** What is needed to build the image of a sandbox that lists `packages`. */
export interface ImageRecipe {
  tag: string;
  /** The image that the Dockerfile starts from. */
  from: string;
  dockerfile: string;
}

/**
 * Returns the recipe for a sandbox's image, or `undefined` if the sandbox has no `packages`. Package names are passed
 * as arguments, so the shell never parses them.
 */
export function createImageRecipe({ image, packages }: SandboxEntry): ImageRecipe | undefined {
  if (!packages) return undefined;
  const from = image ?? getBaseImageName();
  const steps = (['system', 'npm', 'pip'] as const)
    .filter((kind) => packages[kind].length > 0)
    .map(
      (kind) =>
        `RUN ${JSON.stringify(['/bin/sh', '-c', INSTALL_SCRIPTS[kind], 'sh', ...new Set(packages[kind].toSorted())])}`,
    );
  const dockerfile = [
    `FROM ${from}`,
    'USER 0',
    ...MIRROR_VARIABLES.map((name) => `ARG ${name}`),
    ...steps,
    '',
  ].join('\n');
  const digest = createHash('sha256').update(dockerfile).digest('hex');
  return { tag: `${packages.repository}:${digest.slice(0, 16)}`, from, dockerfile };
}
