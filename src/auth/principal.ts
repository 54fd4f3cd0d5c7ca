import { createHash } from 'node:crypto';
import type { JWTPayload } from 'jose';
import picomatch from 'picomatch';
import { WarroomError } from '../errors.ts';
import { NAME, NAME_RULE } from '../policy/names.ts';

export type AuthFailure =
  | 'missing_token'
  | 'malformed_token'
  | 'bad_signature'
  | 'expired'
  | 'revoked'
  | 'tenant_not_allowed'
  | 'wrong_issuer'
  | 'wrong_audience'
  | 'bad_claims'
  | 'issuer_unavailable'
  | 'policy_unavailable'
  | 'room_not_allowed'
  | 'unknown_role';

export class AuthError extends WarroomError {
  declare readonly code: AuthFailure;

  constructor(code: AuthFailure, message: string, options?: ErrorOptions) {
    super(code, message, options);
  }
}

export interface Bearer {
  subject: string;
  /** By which it is revoked. */
  tokenId: string;
  expiresAt: number;
}

export interface Operator extends Bearer {
  /** It may hold `*`. */
  tenants: string[];
}

export interface Principal extends Bearer {
  tenant: string;
  /** An identity provider may list several. The first that the policy has is the caller's. */
  roles: string[];
  /** Names or globs. */
  rooms: string[];
  identity: { name: string; email: string };
  mayEnter(room: string): boolean;
}

/** Where a token keeps Warroom's three claims. */
export interface ClaimPaths {
  tenant: string;
  role: string;
  rooms: string;
}

export const OWN_CLAIMS: ClaimPaths = { tenant: 'tenant', role: 'role', rooms: 'rooms' };

/** A room's name, with `*` and `?` allowed. Few stars, since each multiplies the time that a match can take. */
export function isRoomPattern(text: string): boolean {
  return NAME.test(text.replace(/[*?]/g, 'x')) && text.split('*').length <= 4;
}

/** A claim by its whole name, such as `https://example.com/tenant`, or by a dotted path. */
function claimAt(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  for (const [key, inner] of Object.entries<unknown>({ ...value })) {
    const found =
      key === path
        ? inner
        : path.startsWith(`${key}.`)
          ? claimAt(inner, path.slice(key.length + 1))
          : undefined;
    if (found !== undefined) return found;
  }
  return undefined;
}

function strings(claim: unknown): string[] {
  return [claim].flat().filter((each) => typeof each === 'string');
}

const bad = (claim: string, rule: string) =>
  new AuthError('bad_claims', `The token’s "${claim}" claim must be ${rule}.`);

/** Its `jti`, or a digest of what is signed: the signature itself can be spelt in several ways. */
export function tokenIdOf({ jti }: JWTPayload, token: string): string {
  return typeof jti === 'string' && /^[!-~]{1,256}$/.test(jti)
    ? jti
    : createHash('sha256')
        .update(token.slice(0, token.lastIndexOf('.')))
        .digest('hex');
}

function bearerOf(payload: JWTPayload, token: string): Bearer {
  const { sub: subject } = payload;
  if (typeof subject !== 'string' || subject === '' || subject.length > 256)
    throw bad('sub', 'text of 1 to 256 characters');
  return { subject, tokenId: tokenIdOf(payload, token), expiresAt: (payload.exp ?? 0) * 1000 };
}

export function operatorOf(payload: JWTPayload, token: string): Operator {
  const tenants = strings(payload.tenants);
  if (tenants.length === 0 || tenants.some((name) => name !== '*' && !NAME.test(name)))
    throw bad('tenants', 'a list of tenants, or *');
  return { ...bearerOf(payload, token), tenants };
}

export const mayManage = ({ tenants }: Pick<Operator, 'tenants'>, tenant: string) =>
  tenants.includes('*') || tenants.includes(tenant);

export function principalOf(payload: JWTPayload, token: string, paths: ClaimPaths): Principal {
  const bearer = bearerOf(payload, token);
  const { subject } = bearer;
  const tenant = claimAt(payload, paths.tenant);
  if (typeof tenant !== 'string' || !NAME.test(tenant)) throw bad(paths.tenant, `a name: ${NAME_RULE}`);
  const roles = strings(claimAt(payload, paths.role));
  if (roles.length === 0) throw bad(paths.role, 'a role’s name, or a list of them');
  const listed = claimAt(payload, paths.rooms);
  if (typeof listed !== 'string' && !Array.isArray(listed))
    throw bad(paths.rooms, 'a list of room names or globs');

  // A provider's list, such as groups, may hold entries that are meant for others.
  const rooms = [...new Set(strings(listed).filter(isRoomPattern))];
  const matches = picomatch(rooms.filter((room) => !NAME.test(room)));
  // git takes no angle brackets or control characters, and no name of only punctuation.
  const forGit = (claim: unknown) =>
    typeof claim === 'string' && /[\p{L}\d]/u.test(claim)
      ? claim.replace(/[<>\p{C}]/gu, '').slice(0, 256)
      : undefined;
  const name = forGit(payload.name) ?? forGit(subject) ?? 'agent';
  const email =
    forGit(payload.email) ??
    (subject.includes('@') ? forGit(subject) : undefined) ??
    `${subject.replace(/[^\w.+-]/g, '_')}@${tenant}.invalid`;
  return {
    ...bearer,
    identity: { name, email },
    tenant,
    roles,
    rooms,
    mayEnter: (room) => rooms.includes(room) || matches(room),
  };
}
