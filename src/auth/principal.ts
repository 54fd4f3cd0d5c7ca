import { createHash } from 'node:crypto';
import type { JWTPayload } from 'jose';
import picomatch from 'picomatch';
import { WarroomError } from '../errors.ts';
import { NAME_PATTERN, NAME_RULE } from '../policy/name-pattern.ts';

export type AuthErrorCode =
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

/** A request could not be authenticated, or its token does not allow what the request asks for. */
export class AuthError extends WarroomError {
  declare readonly code: AuthErrorCode;

  constructor(code: AuthErrorCode, message: string, options?: ErrorOptions) {
    super(code, message, options);
  }
}

/** The identity that every verified token has, whether it belongs to an agent or to an operator. */
export interface TokenBearer {
  subject: string;
  /** The id by which the token can be revoked. */
  tokenId: string;
  /** Milliseconds since the Unix epoch. */
  expiresAt: number;
}

/** The holder of a verified operator token, which gives access to the admin API. */
export interface OperatorPrincipal extends TokenBearer {
  /** The tenants that the operator can manage. `*` stands for all of them. */
  tenants: string[];
}

/** The holder of a verified agent token. */
export interface Principal extends TokenBearer {
  tenant: string;
  /** An identity provider may list several roles. The caller gets the first one that the policy defines. */
  roles: string[];
  /** The rooms that the token gives access to, as names or globs. */
  rooms: string[];
  /** The name and email address for the caller's git commits. */
  identity: { name: string; email: string };
  canAccessRoom(room: string): boolean;
}

/** The paths of the three claims that Warroom reads from an agent token. */
export interface ClaimPaths {
  tenant: string;
  role: string;
  rooms: string;
}

export const DEFAULT_CLAIM_PATHS: ClaimPaths = { tenant: 'tenant', role: 'role', rooms: 'rooms' };

/**
 * Returns whether `text` is a room name, in which the wildcards `*` and `?` are allowed. At most three `*` are
 * allowed, because each one multiplies the time that a match can take.
 */
export function isRoomPattern(text: string): boolean {
  return NAME_PATTERN.test(text.replace(/[*?]/g, 'x')) && text.split('*').length <= 4;
}

/** Returns the claim at `path`, which is a whole claim name, such as `https://example.com/tenant`, or a dotted path. */
function readClaim(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  for (const [key, child] of Object.entries<unknown>({ ...value })) {
    const claim =
      key === path
        ? child
        : path.startsWith(`${key}.`)
          ? readClaim(child, path.slice(key.length + 1))
          : undefined;
    if (claim !== undefined) return claim;
  }
  return undefined;
}

function toStringList(claim: unknown): string[] {
  return [claim].flat().filter((each) => typeof each === 'string');
}

const invalidClaimError = (claim: string, rule: string) =>
  new AuthError('bad_claims', `The token’s "${claim}" claim must be ${rule}.`);

/**
 * Returns the token's `jti` claim or, if it has no usable one, a hash of its header and payload. The hash excludes
 * the signature, because the same token can have several valid spellings of its signature.
 */
export function getTokenId({ jti }: JWTPayload, token: string): string {
  return typeof jti === 'string' && /^[!-~]{1,256}$/.test(jti)
    ? jti
    : createHash('sha256')
        .update(token.slice(0, token.lastIndexOf('.')))
        .digest('hex');
}

function parseBearer(payload: JWTPayload, token: string): TokenBearer {
  const { sub: subject } = payload;
  if (typeof subject !== 'string' || subject === '' || subject.length > 256)
    throw invalidClaimError('sub', 'text of 1 to 256 characters');
  return { subject, tokenId: getTokenId(payload, token), expiresAt: (payload.exp ?? 0) * 1000 };
}

/** Reads the claims of a verified operator token. Throws an `AuthError` if one is missing or invalid. */
export function parseOperator(payload: JWTPayload, token: string): OperatorPrincipal {
  const tenants = toStringList(payload.tenants);
  if (tenants.length === 0 || tenants.some((name) => name !== '*' && !NAME_PATTERN.test(name)))
    throw invalidClaimError('tenants', 'a list of tenants, or *');
  return { ...parseBearer(payload, token), tenants };
}

export const canManageTenant = ({ tenants }: Pick<OperatorPrincipal, 'tenants'>, tenant: string) =>
  tenants.includes('*') || tenants.includes(tenant);

/** Reads the claims of a verified agent token. Throws an `AuthError` if one is missing or invalid. */
export function parsePrincipal(payload: JWTPayload, token: string, paths: ClaimPaths): Principal {
  const bearer = parseBearer(payload, token);
  const { subject } = bearer;
  const tenant = readClaim(payload, paths.tenant);
  if (typeof tenant !== 'string' || !NAME_PATTERN.test(tenant))
    throw invalidClaimError(paths.tenant, `a name: ${NAME_RULE}`);
  const roles = toStringList(readClaim(payload, paths.role));
  if (roles.length === 0) throw invalidClaimError(paths.role, 'a role’s name, or a list of them');
  const roomsClaim = readClaim(payload, paths.rooms);
  if (typeof roomsClaim !== 'string' && !Array.isArray(roomsClaim))
    throw invalidClaimError(paths.rooms, 'a list of room names or globs');

  // Ignore entries that are not room patterns: a claim such as `groups` may also hold values for other applications.
  const rooms = [...new Set(toStringList(roomsClaim).filter(isRoomPattern))];
  const matchesGlob = picomatch(rooms.filter((room) => !NAME_PATTERN.test(room)));
  // git does not accept angle brackets, control characters, or a name that is only punctuation.
  const sanitizeForGit = (claim: unknown) =>
    typeof claim === 'string' && /[\p{L}\d]/u.test(claim)
      ? claim.replace(/[<>\p{C}]/gu, '').slice(0, 256)
      : undefined;
  const name = sanitizeForGit(payload.name) ?? sanitizeForGit(subject) ?? 'agent';
  const email =
    sanitizeForGit(payload.email) ??
    (subject.includes('@') ? sanitizeForGit(subject) : undefined) ??
    `${subject.replace(/[^\w.+-]/g, '_')}@${tenant}.invalid`;
  return {
    ...bearer,
    identity: { name, email },
    tenant,
    roles,
    rooms,
    canAccessRoom: (room) => rooms.includes(room) || matchesGlob(room),
  };
}
