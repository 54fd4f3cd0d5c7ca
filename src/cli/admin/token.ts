import { existsSync } from 'node:fs';
import type { TokenGrant } from '../../auth/embedded-issuer.ts';
import { isRoomPattern } from '../../auth/principal.ts';
import { NAME_PATTERN, NAME_RULE } from '../../policy/name-pattern.ts';
import { resolveSigningKeyPath, openIssuer } from '../data-directory.ts';
import { parseListArg, UsageError } from '../options.ts';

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

function buildGrant({ tenant, role, room: rooms = [], admin }: TokenOptions): TokenGrant {
  const tenants = admin ? parseListArg(tenant) : [tenant];
  if (tenants.length === 0 || tenants.some((name) => !NAME_PATTERN.test(name) && !(admin && name === '*'))) {
    throw new UsageError(`--tenant: a name has ${NAME_RULE}.`);
  }
  if (admin) return { tenants };
  if (!role || rooms.length === 0) throw new UsageError('A token needs --role and --room, or else --admin.');
  const invalidRoom = rooms.find((room) => !isRoomPattern(room));
  if (invalidRoom)
    throw new UsageError(
      `--room "${invalidRoom}": a name has ${NAME_RULE}. A glob may also have ? and up to three *.`,
    );
  return { tenant, role, rooms };
}

/** Runs `warroom token`: prints a token that is signed with the gateway's own key. */
export async function runTokenCommand(options: TokenOptions): Promise<void> {
  const grant = buildGrant(options);
  const { subject = options.role ?? 'operator', ttl } = options;
  if (subject === '' || subject.length > 256)
    throw new UsageError('--subject must have 1 to 256 characters.');
  const file = resolveSigningKeyPath(options);
  const isNewKey = options.signingKey === undefined && !existsSync(file);
  console.log(await openIssuer(options).sign(grant, subject, ttl));
  if (isNewKey)
    console.error(
      `Created a new signing key, ${file}. Only a gateway with the same --data accepts this token.`,
    );
}
