import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { RequestError, type Requests, SKILLS } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { errorCode } from './file-errors.ts';
import { readContent } from './plan.ts';

/** Writes a skill's files, read-only, to its directory under `SKILLS_DIR`. Replaces any earlier copy. */
export async function placeSkill(
  { name, files }: Requests['skill'],
  channel: Asked,
): Promise<Record<string, never>> {
  const contents: Buffer[] = [];
  for (const { bytes } of files) contents.push(await readContent(channel, bytes));
  try {
    rmSync(`${SKILLS}/${name}`, { recursive: true, force: true });
    files.forEach(({ path, executable }, at) => {
      mkdirSync(dirname(`${SKILLS}/${name}/${path}`), { recursive: true });
      writeFileSync(`${SKILLS}/${name}/${path}`, contents[at] ?? '', {
        flag: 'wx',
        mode: executable ? 0o555 : 0o444,
      });
    });
  } catch (error) {
    throw new RequestError(
      'permission_denied',
      `The skill ${name} cannot be installed in ${SKILLS} (${String(errorCode(error))}).`,
    );
  }
  return {};
}
