import { existsSync } from 'node:fs';
import type { Grant } from '../auth/embedded-issuer.ts';
import { isRoomPattern } from '../auth/principal.ts';
import { NAME, NAME_RULE } from '../policy/names.ts';
import { keyFile, openIssuer } from './data-folder.ts';
import { asList, UsageError } from './options.ts';

export interface TokenOptions {
  tenant: string;
  role?: string;
  room?: string[];
  subject?: string;
  ttl: number;
  admin?: boolean;
  data: string;
  signingKey?: string;
}

function grantOf({ tenant, role, room: rooms = [], admin }: TokenOptions): Grant {
  const tenants = admin ? asList(tenant) : [tenant];
  if (tenants.length === 0 || tenants.some((name) => !NAME.test(name) && !(admin && name === '*'))) {
    throw new UsageError(`--tenant: a name has ${NAME_RULE}.`);
  }
  if (admin) return { tenants };
  if (!role || rooms.length === 0) throw new UsageError('A token needs --role and --room, or else --admin.');
  const bad = rooms.find((room) => !isRoomPattern(room));
  if (bad)
    throw new UsageError(
      `--room "${bad}": a name has ${NAME_RULE}. A glob may also have ? and up to three *.`,
    );
  return { tenant, role, rooms };
}

/** Runs `warroom token`: prints a token that is signed with the gateway's own key. */
export async function token(options: TokenOptions): Promise<void> {
  const grant = grantOf(options);
  const { subject = options.role ?? 'operator', ttl } = options;
  if (subject === '' || subject.length > 256)
    throw new UsageError('--subject must have 1 to 256 characters.');
  const file = keyFile(options);
  const isNew = options.signingKey === undefined && !existsSync(file);
  console.log(await openIssuer(options).sign(grant, subject, ttl));
  if (isNew)
    console.error(
      `Created a new signing key, ${file}. Only a gateway with the same --data accepts this token.`,
    );
}
