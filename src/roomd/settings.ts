import { KEY_VARIABLE, type RoomdSettings, SETTINGS_VARIABLE } from '../wire/requests.ts';

/** In a Pod, the start script passes the container's own variables in this one, so that they do not affect roomd. */
const IMAGE_VARIABLE = 'WARROOM_IMAGE_ENV';
/** What the kubelet and the gateway add to the image's. */
const ADDED = new RegExp(`^(KUBERNETES_(SERVICE_|PORT).*|HOSTNAME|${SETTINGS_VARIABLE}|${KEY_VARIABLE})$`);

export function readSettings(env: NodeJS.ProcessEnv): RoomdSettings {
  // The cast is safe: the gateway wrote the variable.
  const settings = JSON.parse(env[SETTINGS_VARIABLE] ?? '') as RoomdSettings;
  for (const entry of Buffer.from(env[IMAGE_VARIABLE] ?? '', 'base64')
    .toString()
    .split('\0')) {
    const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(entry) ?? [];
    if (name && !ADDED.test(name)) settings.env[name] = value;
  }
  return settings;
}
