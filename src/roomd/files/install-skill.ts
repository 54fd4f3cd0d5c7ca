import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { RequestError, type RoomdRequests, SKILLS_DIR } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { errorCode } from './file-errors.ts';
import { readExactly } from '../commands/run-plan.ts';

/** Writes a skill's files, read-only, to its directory under `SKILLS_DIR`. Replaces any earlier copy. */
export async function installSkill(
  { name, files }: RoomdRequests['skill'],
  channel: IncomingRequest,
): Promise<Record<string, never>> {
  const contents: Buffer[] = [];
  for (const { bytes } of files) contents.push(await readExactly(channel, bytes));
  try {
    rmSync(`${SKILLS_DIR}/${name}`, { recursive: true, force: true });
    files.forEach(({ path, executable }, index) => {
      mkdirSync(dirname(`${SKILLS_DIR}/${name}/${path}`), { recursive: true });
      writeFileSync(`${SKILLS_DIR}/${name}/${path}`, contents[index] ?? '', {
        flag: 'wx',
        mode: executable ? 0o555 : 0o444,
      });
    });
  } catch (error) {
    throw new RequestError(
      'permission_denied',
      `The skill ${name} cannot be installed in ${SKILLS_DIR} (${String(errorCode(error))}).`,
    );
  }
  return {};
}
