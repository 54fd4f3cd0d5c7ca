import type { Request } from 'express';
import { AuthError, type Principal } from '../auth/principal.ts';
import type { Verifier } from '../auth/verifier.ts';
import type { Additions } from '../calls/additions.ts';
import type { Recorder } from '../calls/recorder.ts';
import type { Caller } from '../calls/caller.ts';
import { NAME, NAME_RULE, quoted } from '../policy/names.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { HttpError } from './http-error.ts';
import type { Site } from './site.ts';

export const METADATA_PATH = '/.well-known/oauth-protected-resource';

/** A listener on `::` sees an IPv4 address in IPv6's form. */
export const addressOf = ({ socket }: Request) => socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');

/** Turns a request's token into a caller, or turns the request away and records that. */
export class Door {
  constructor(
    private readonly verifier: Verifier,
    private readonly policies: PolicySource,
    private readonly site: Site,
    private readonly recorder: Recorder,
    private readonly additions: Additions,
  ) {}

  /** For a request that is about no one room. */
  async identify(request: Request): Promise<{ principal: Principal; policy: Policy; role: Role }> {
    const principal = await this.#verify(request, undefined);
    return { principal, ...(await this.#roleOf(request, principal, undefined)) };
  }

  /** Without `named`, the token must name exactly one room. */
  async enter(request: Request, named: string | undefined): Promise<{ caller: Caller; expiresAt: number }> {
    const principal = await this.#verify(request, named);
    const forbid = (message: string) =>
      this.#turnAway(request, new AuthError('room_not_allowed', message), named, principal);
    const [only, ...others] = principal.rooms;
    const room = named ?? (others.length === 0 && only && NAME.test(only) ? only : undefined);
    if (room === undefined) throw forbid('The token does not name exactly one room. Use /rooms/{room}/mcp.');
    if (!NAME.test(room)) throw forbid(`${quoted(room)} is not a room’s name, which has ${NAME_RULE}.`);
    if (!principal.mayEnter(room)) throw forbid(`The token does not name the room ${quoted(room)}.`);
    const { tenant, subject, identity, expiresAt } = principal;
    const caller = {
      tenant,
      subject,
      identity,
      room,
      ...(await this.#roleOf(request, principal, room)),
      address: addressOf(request),
    };
    return { caller, expiresAt };
  }

  async #verify(request: Request, room: string | undefined): Promise<Principal> {
    const token = /^Bearer +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
    try {
      if (!token) throw new AuthError('missing_token', 'Send a token, as "Authorization: Bearer …".');
      return await this.verifier.verify(token);
    } catch (error) {
      throw error instanceof AuthError ? this.#turnAway(request, error, room) : error;
    }
  }

  async #roleOf(
    request: Request,
    principal: Principal,
    room: string | undefined,
  ): Promise<{ policy: Policy; role: Role }> {
    const policy = this.policies.current.of({ tenant: principal.tenant, name: room });
    const role = await this.additions.findRole(policy, principal.tenant, principal.roles);
    if (role) return { policy, role };
    const error = new AuthError(
      'unknown_role',
      `The policy has no role ${quoted(principal.roles.join(', '))}.`,
    );
    throw this.#turnAway(request, error, room, principal);
  }

  #turnAway(
    request: Request,
    { code, message }: AuthError,
    room: string | undefined,
    principal?: Principal,
  ): HttpError {
    this.recorder.authFailure({
      code,
      message,
      address: addressOf(request),
      room: room !== undefined && NAME.test(room) ? room : undefined,
      tenant: principal?.tenant,
      subject: principal?.subject,
      role: principal?.roles[0]?.slice(0, 64),
    });
    if (code === 'issuer_unavailable') return new HttpError(503, code, message, { 'Retry-After': '5' });
    if (principal) return new HttpError(403, code, message);
    const metadata = `resource_metadata="${this.site.root(request)}${METADATA_PATH}"`;
    const challenge =
      code === 'missing_token' ? `Bearer ${metadata}` : `Bearer error="invalid_token", ${metadata}`;
    return new HttpError(401, code, message, { 'WWW-Authenticate': challenge });
  }
}
