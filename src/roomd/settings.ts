import { statfsSync } from 'node:fs';
import { ROOM_KEY_VARIABLE, type RoomdSettings, SETTINGS_VARIABLE, WORKSPACE_DIR } from '../wire/requests.ts';

/** In a Pod, the start script packs the container's environment into this variable, so that it cannot affect roomd. */
const IMAGE_ENV_VARIABLE = 'WARROOM_IMAGE_ENV';
/** Matches the environment variables that the kubelet and the gateway add, which are not part of the image. */
const NON_IMAGE_VARIABLES = new RegExp(
  `^(KUBERNETES_(SERVICE_|PORT).*|HOSTNAME|${SETTINGS_VARIABLE}|${ROOM_KEY_VARIABLE})$`,
);

/**
 * Returns 95% of the space that the workspace's volume really offers, which is less than its nominal size. The disk
 * guard must trigger before the volume is full, and leave enough space to clean up.
 */
function readUsableVolumeBytes(): number {
  const { blocks, bfree, bavail, bsize } = statfsSync(WORKSPACE_DIR);
  return Math.floor(0.95 * (blocks - bfree + bavail) * bsize) || Infinity;
}

export function readRoomdSettings(env: NodeJS.ProcessEnv): RoomdSettings {
  // The cast is safe because the gateway wrote this variable.
  const settings = JSON.parse(env[SETTINGS_VARIABLE] ?? '') as RoomdSettings;
  for (const entry of Buffer.from(env[IMAGE_ENV_VARIABLE] ?? '', 'base64')
    .toString()
    .split('\0')) {
    const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(entry) ?? [];
    if (name && !NON_IMAGE_VARIABLES.test(name)) settings.env[name] = value;
  }
  if (settings.listen && settings.disk !== null)
    settings.disk = Math.min(settings.disk, readUsableVolumeBytes());
  return settings;
}
