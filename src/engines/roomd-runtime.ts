import type { Sandbox } from '../policy/policy.ts';
import { type RoomdSettings, SPACES_DIR } from '../wire/requests.ts';

/** The directory in a container that holds roomd's script, Node, and Node's dynamic loader and libraries. */
export const RUNTIME_DIRECTORY = '/.warroom';

/** The argv that starts roomd. Node's binary is not named `node`, so that a command's `pkill node` misses it. */
export const ROOMD_COMMAND = [
  `${RUNTIME_DIRECTORY}/ld.so`,
  '--library-path',
  RUNTIME_DIRECTORY,
  `${RUNTIME_DIRECTORY}/runtime`,
  '--v8-pool-size=1',
  '--max-semi-space-size=1',
  // Otherwise Node would read the image's OpenSSL configuration, which may be for another version.
  '--openssl-config=/dev/null',
  `${RUNTIME_DIRECTORY}/roomd.cjs`,
];

/** Returns roomd's disk quota settings. `disk` is `null`, which turns measuring off, if no volume is writable. */
export function buildDiskSettings({
  workspace,
  disk,
  spaces,
}: Sandbox): Pick<RoomdSettings, 'disk' | 'spaces'> {
  return {
    disk: workspace === 'read-only' && !spaces ? null : disk,
    spaces: spaces?.map(({ kind }) => `${SPACES_DIR}/${kind}`),
  };
}
