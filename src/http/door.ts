import type { Request } from 'express';
import { AuthError, type Principal } from '../auth/principal.ts';
import type { Verifier } from '../auth/verifier.ts';
import type { Recorder } from '../calls/recorder.ts';
import type { Caller } from '../calls/caller.ts';
import { NAME, NAME_RULE, quoted } from '../policy/names.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { HttpError } from './http-error.ts';
import type { Site } from './site.ts';

export const METADATA_PATH = '/.well-known/oauth-protected-resource';

/** A listener on `::` sees an IPv4 address in IPv6's form. */
const addressOf = ({ socket }: Request) => socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');

/** Turns a request's token into a caller, or turns the request away and records that. */
export class Door {
  constructor(
    private readonly verifier: Verifier,
    private readonly policy: Policy,
    private readonly site: Site,
    private readonly recorder: Recorder,
  ) {}

  async identify(request: Request, room?: string): Promise<{ principal: Principal; role: Role }> {
    const token = /^Bearer +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
    if (!token)
      throw this.#turnAway(
        request,
        new AuthError('missing_token', 'Send a token, as "Authorization: Bearer …".'),
        room,
      );
    const principal = await this.verifier.verify(token).catch((error: unknown) => {
      throw error instanceof AuthError ? this.#turnAway(request, error, room) : error;
    });
    const role = principal.roles
      .map((name) => this.policy.roles.get(name))
      .find((each) => each !== undefined);
    if (role) return { principal, role };
    const error = new AuthError(
      'unknown_role',
      `The policy has no role ${quoted(principal.roles.join(', '))}.`,
    );
    throw this.#turnAway(request, error, room, principal);
  }

  /** Without `named`, the token must name exactly one room. */
  async enter(request: Request, named: string | undefined): Promise<Caller> {
    const { principal, role } = await this.identify(request, named);
    const forbid = (message: string) =>
      this.#turnAway(request, new AuthError('room_not_allowed', message), named, principal);
    const [only, ...others] = principal.rooms;
    const room = named ?? (others.length === 0 && only && NAME.test(only) ? only : undefined);
    if (room === undefined) throw forbid('The token does not name exactly one room. Use /rooms/{room}/mcp.');
    if (!NAME.test(room)) throw forbid(`${quoted(room)} is not a room’s name, which has ${NAME_RULE}.`);
    if (!principal.mayEnter(room)) throw forbid(`The token does not name the room ${quoted(room)}.`);
    return {
      tenant: principal.tenant,
      subject: principal.subject,
      room,
      role,
      address: addressOf(request),
    };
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
