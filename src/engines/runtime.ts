import type { Sandbox } from '../policy/policy.ts';
import { type RoomdSettings, SPACES } from '../wire/requests.ts';

/** Where a container has roomd's script, with Node, its dynamic loader and its libraries. */
export const RUNTIME = '/.warroom';

/** The binary is not called `node`, so that a command's `pkill node` passes it by. */
export const ROOMD_COMMAND = [
  `${RUNTIME}/ld.so`,
  '--library-path',
  RUNTIME,
  `${RUNTIME}/runtime`,
  '--v8-pool-size=1',
  '--max-semi-space-size=1',
  // Node would read the image's OpenSSL settings, which may be for another version.
  '--openssl-config=/dev/null',
  `${RUNTIME}/roomd.cjs`,
];

/** Nothing is measured where nothing can be written. */
export function diskSettings({ workspace, disk, spaces }: Sandbox): Pick<RoomdSettings, 'disk' | 'spaces'> {
  return {
    disk: workspace === 'read-only' && !spaces ? null : disk,
    spaces: spaces?.map(({ kind }) => `${SPACES}/${kind}`),
  };
}
