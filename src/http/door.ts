import type { Request } from 'express';
import {
  AuthError,
  type Bearer,
  mayManage,
  type Operator,
  operatorOf,
  type Principal,
  principalOf,
} from '../auth/principal.ts';
import type { Revocations } from '../auth/revocations.ts';
import { type Trust, Verifier } from '../auth/verifier.ts';
import type { Additions } from '../calls/additions.ts';
import type { Recorder } from '../calls/recorder.ts';
import type { Caller } from '../calls/caller.ts';
import { NAME, NAME_RULE, quoted } from '../policy/names.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Policy, Role } from '../policy/policy.ts';
import { POLICY_UNAVAILABLE } from '../policy/unavailable.ts';
import { HttpError } from './http-error.ts';
import type { Site } from './site.ts';

/** The path of the OAuth protected resource metadata, which tells a client where to get a token. */
export const METADATA_PATH = '/.well-known/oauth-protected-resource';

/** Returns the client's IP address. A server bound to `::` sees IPv4 addresses with a prefix, which this removes. */
export const addressOf = ({ socket }: Request) => socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');

/**
 * Verifies a request's bearer token, and determines who is calling and with which role. When it refuses a token, it
 * records the failure in the audit log and throws an `HttpError`: 401 if the token is missing, invalid or revoked,
 * 403 if the token does not grant access, and 503 if the issuer or the policy is unavailable.
 */
export class Door {
  readonly #agents: Verifier<Principal>;
  readonly #operators: Verifier<Operator> | undefined;

  constructor(
    trust: Trust,
    private readonly revocations: Revocations,
    private readonly policies: PolicySource,
    private readonly site: Site,
    private readonly recorder: Recorder,
    private readonly additions: Additions,
  ) {
    const { adminAudience: audience } = trust;
    this.#agents = new Verifier(trust, (payload, token) => principalOf(payload, token, trust.claims));
    this.#operators =
      audience === undefined
        ? undefined
        : new Verifier({ ...trust, audience }, (payload, token) => {
            if ([payload.aud].flat().includes(trust.audience))
              throw new AuthError(
                'wrong_audience',
                'An operator’s token must not also have the agents’ audience.',
              );
            return operatorOf(payload, token);
          });
  }

  /** Authenticates a request to the admin API. If `tenant` is given, the operator's token must grant access to it. */
  async operator(request: Request, tenant?: string): Promise<Operator> {
    if (!this.#operators)
      throw new HttpError(
        401,
        'wrong_audience',
        'The gateway accepts no operator tokens, because it was started without --admin-audience.',
        { 'WWW-Authenticate': 'Bearer' },
      );
    const verified = await this.#verify(this.#operators, request, undefined);
    if (tenant === undefined || (mayManage(verified, tenant) && (tenant === '*' || NAME.test(tenant))))
      return verified;
    throw this.#turnAway(
      request,
      new AuthError('tenant_not_allowed', `The token does not name the tenant ${quoted(tenant)}.`),
      undefined,
      verified,
    );
  }

  /** Authenticates an agent's request that is not addressed to a room, such as listing rooms. */
  async identify(request: Request): Promise<{ principal: Principal; policy: Policy; role: Role }> {
    const principal = await this.#verify(this.#agents, request, undefined);
    return { principal, ...(await this.#roleOf(request, principal, undefined)) };
  }

  /**
   * Authenticates an agent's request to a room, and returns the caller and the token's expiry time. If the URL names
   * no room (`requestedRoom` is `undefined`), the token must name exactly one.
   */
  async enter(request: Request, named: string | undefined): Promise<{ caller: Caller; expiresAt: number }> {
    const principal = await this.#verify(this.#agents, request, named);
    const forbid = (message: string) =>
      this.#turnAway(request, new AuthError('room_not_allowed', message), named, principal);
    const [only, ...others] = principal.rooms;
    const room = named ?? (others.length === 0 && only && NAME.test(only) ? only : undefined);
    if (room === undefined) throw forbid('The token does not name exactly one room. Use /rooms/{room}/mcp.');
    if (!NAME.test(room)) throw forbid(`${quoted(room)} is not a valid room name. A name has ${NAME_RULE}.`);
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

  /** Verifies the bearer token, checks that it is not revoked, and returns who it identifies. */
  async #verify<Who extends Bearer>(
    verifier: Verifier<Who>,
    request: Request,
    room: string | undefined,
  ): Promise<Who> {
    let who: Who | undefined;
    const token = /^Bearer +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
    try {
      if (!token) throw new AuthError('missing_token', 'Send a token, as "Authorization: Bearer …".');
      who = await verifier.verify(token);
      this.revocations.assertStands(who);
      return who;
    } catch (error) {
      if (!(error instanceof AuthError)) throw error;
      const isAgents = error.code === 'wrong_audience' && request.originalUrl.startsWith('/admin/');
      throw this.#turnAway(
        request,
        isAgents ? new AuthError(error.code, 'This is not an operator’s token.') : error,
        room,
        who,
      );
    }
  }

  /** Returns the policy that applies to the tenant and room, and the principal's role under that policy. */
  async #roleOf(
    request: Request,
    principal: Principal,
    room: string | undefined,
  ): Promise<{ policy: Policy; role: Role }> {
    const policy = this.policies.current.of({ tenant: principal.tenant, name: room });
    if (policy.unavailable)
      throw this.#turnAway(request, new AuthError('policy_unavailable', POLICY_UNAVAILABLE), room, principal);
    const role = await this.additions.findRole(policy, principal.tenant, principal.roles);
    if (role) return { policy, role };
    const isWritten = principal.roles.some((name) => policy.roleNames.has(name));
    const why = isWritten ? ' It has an error, which "warroom check" shows, or a layer removes it.' : '';
    const error = new AuthError(
      'unknown_role',
      `The policy has no role ${quoted(principal.roles.join(', '))}.${why}`,
    );
    throw this.#turnAway(request, error, room, principal);
  }

  /**
   * Records the failure in the audit log, and returns the error for the caller to throw. `principal` is given if the
   * token itself was verified.
   */
  #turnAway(
    request: Request,
    { code, message }: AuthError,
    room: string | undefined,
    principal?: Partial<Principal>,
  ): HttpError {
    this.recorder.authFailure({
      code,
      message,
      address: addressOf(request),
      room: room !== undefined && NAME.test(room) ? room : undefined,
      tenant: principal?.tenant,
      subject: principal?.subject,
      role: principal?.roles?.[0]?.slice(0, 64),
    });
    if (code === 'issuer_unavailable' || code === 'policy_unavailable')
      return new HttpError(503, code, message, { 'Retry-After': '5' });
    if (principal && code !== 'revoked') return new HttpError(403, code, message);
    const metadata = `resource_metadata="${this.site.root(request)}${METADATA_PATH}"`;
    const challenge =
      code === 'missing_token' ? `Bearer ${metadata}` : `Bearer error="invalid_token", ${metadata}`;
    return new HttpError(401, code, message, { 'WWW-Authenticate': challenge });
  }
}
