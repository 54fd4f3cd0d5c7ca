import { statfsSync } from 'node:fs';
import { KEY_VARIABLE, type RoomdSettings, SETTINGS_VARIABLE, WORKSPACE } from '../wire/requests.ts';

/** In a Pod, the start script passes the container's own variables in this one, so that they do not affect roomd. */
const IMAGE_VARIABLE = 'WARROOM_IMAGE_ENV';
/** What the kubelet and the gateway add to the image's. */
const ADDED = new RegExp(`^(KUBERNETES_(SERVICE_|PORT).*|HOSTNAME|${SETTINGS_VARIABLE}|${KEY_VARIABLE})$`);

/** A volume of the quota's size holds less than that. The guard must come first, and leave room to clean up. */
function usableBytes(): number {
  const { blocks, bfree, bavail, bsize } = statfsSync(WORKSPACE);
  return Math.floor(0.95 * (blocks - bfree + bavail) * bsize) || Infinity;
}

export function readSettings(env: NodeJS.ProcessEnv): RoomdSettings {
  // The cast is safe: the gateway wrote the variable.
  const settings = JSON.parse(env[SETTINGS_VARIABLE] ?? '') as RoomdSettings;
  for (const entry of Buffer.from(env[IMAGE_VARIABLE] ?? '', 'base64')
    .toString()
    .split('\0')) {
    const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(entry) ?? [];
    if (name && !ADDED.test(name)) settings.env[name] = value;
  }
  if (settings.listen && settings.disk !== null) settings.disk = Math.min(settings.disk, usableBytes());
  return settings;
}
