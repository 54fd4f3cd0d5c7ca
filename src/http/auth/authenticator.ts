import type { Request } from 'express';
import {
  AuthError,
  type TokenBearer,
  canManageTenant,
  type OperatorPrincipal,
  parseOperator,
  type Principal,
  parsePrincipal,
} from '../../auth/principal.ts';
import type { RevocationCache } from '../../auth/revocation-cache.ts';
import { type IssuerConfig, TokenVerifier } from '../../auth/token-verifier.ts';
import type { RuntimeDefinitions } from '../../calls/runtime-definitions.ts';
import type { AuditWriter } from '../../calls/audit/audit-writer.ts';
import type { Caller } from '../../calls/caller.ts';
import { NAME_PATTERN, NAME_RULE } from '../../policy/name-pattern.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import type { Policy, Role } from '../../policy/policy.ts';
import { POLICY_UNAVAILABLE_MESSAGE } from '../../policy/layers/unavailable-policy.ts';
import { HttpError } from '../http-error.ts';
import type { HostOriginGuard } from './host-origin-guard.ts';

/** The path of the OAuth protected resource metadata, which tells a client where to get a token. */
export const RESOURCE_METADATA_PATH = '/.well-known/oauth-protected-resource';

/** Returns the client's IP address. A server bound to `::` sees IPv4 addresses with a prefix, which this removes. */
export const getClientAddress = ({ socket }: Request) =>
  socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');

/**
 * Verifies a request's bearer token, and determines who is calling and with which role. When it refuses a token, it
 * records the failure in the audit log and throws an `HttpError`: 401 if the token is missing, invalid or revoked,
 * 403 if the token does not grant access, and 503 if the issuer or the policy is unavailable.
 */
export class Authenticator {
  readonly #agentVerifier: TokenVerifier<Principal>;
  readonly #operatorVerifier: TokenVerifier<OperatorPrincipal> | undefined;

  constructor(
    issuerConfig: IssuerConfig,
    private readonly revocations: RevocationCache,
    private readonly policies: PolicySource,
    private readonly hostOriginGuard: HostOriginGuard,
    private readonly audit: AuditWriter,
    private readonly definitions: RuntimeDefinitions,
  ) {
    const { adminAudience: audience } = issuerConfig;
    this.#agentVerifier = new TokenVerifier(issuerConfig, (payload, token) =>
      parsePrincipal(payload, token, issuerConfig.claims),
    );
    this.#operatorVerifier =
      audience === undefined
        ? undefined
        : new TokenVerifier({ ...issuerConfig, audience }, (payload, token) => {
            if ([payload.aud].flat().includes(issuerConfig.audience))
              throw new AuthError(
                'wrong_audience',
                'An operator’s token must not also have the agents’ audience.',
              );
            return parseOperator(payload, token);
          });
  }

  /** Authenticates a request to the admin API. If `tenant` is given, the operator's token must grant access to it. */
  async authenticateOperator(request: Request, tenant?: string): Promise<OperatorPrincipal> {
    if (!this.#operatorVerifier)
      throw new HttpError(
        401,
        'wrong_audience',
        'The gateway accepts no operator tokens, because it was started without --admin-audience.',
        { 'WWW-Authenticate': 'Bearer' },
      );
    const verified = await this.#verifyToken(this.#operatorVerifier, request, undefined);
    if (
      tenant === undefined ||
      (canManageTenant(verified, tenant) && (tenant === '*' || NAME_PATTERN.test(tenant)))
    )
      return verified;
    throw this.#refuse(
      request,
      new AuthError('tenant_not_allowed', `The token does not name the tenant ${quoteForMessage(tenant)}.`),
      undefined,
      verified,
    );
  }

  /** Authenticates an agent's request that is not addressed to a room, such as listing rooms. */
  async authenticateAgent(request: Request): Promise<{ principal: Principal; policy: Policy; role: Role }> {
    const principal = await this.#verifyToken(this.#agentVerifier, request, undefined);
    return { principal, ...(await this.#resolveRole(request, principal, undefined)) };
  }

  /**
   * Authenticates an agent's request to a room, and returns the caller and the token's expiry time. If the URL names
   * no room (`requestedRoom` is `undefined`), the token must name exactly one.
   */
  async authenticateForRoom(
    request: Request,
    requestedRoom: string | undefined,
  ): Promise<{ caller: Caller; expiresAt: number }> {
    const principal = await this.#verifyToken(this.#agentVerifier, request, requestedRoom);
    const refuseRoom = (message: string) =>
      this.#refuse(request, new AuthError('room_not_allowed', message), requestedRoom, principal);
    const [firstRoom, ...otherRooms] = principal.rooms;
    const room =
      requestedRoom ??
      (otherRooms.length === 0 && firstRoom && NAME_PATTERN.test(firstRoom) ? firstRoom : undefined);
    if (room === undefined)
      throw refuseRoom('The token does not name exactly one room. Use /rooms/{room}/mcp.');
    if (!NAME_PATTERN.test(room))
      throw refuseRoom(`${quoteForMessage(room)} is not a valid room name. A name has ${NAME_RULE}.`);
    if (!principal.canAccessRoom(room))
      throw refuseRoom(`The token does not name the room ${quoteForMessage(room)}.`);
    const { tenant, subject, identity, expiresAt } = principal;
    const caller = {
      tenant,
      subject,
      identity,
      room,
      ...(await this.#resolveRole(request, principal, room)),
      address: getClientAddress(request),
    };
    return { caller, expiresAt };
  }

  /** Verifies the bearer token, checks that it is not revoked, and returns who it identifies. */
  async #verifyToken<TBearer extends TokenBearer>(
    verifier: TokenVerifier<TBearer>,
    request: Request,
    room: string | undefined,
  ): Promise<TBearer> {
    let bearer: TBearer | undefined;
    const token = /^Bearer +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
    try {
      if (!token) throw new AuthError('missing_token', 'Send a token, as "Authorization: Bearer …".');
      bearer = await verifier.verify(token);
      this.revocations.assertNotRevoked(bearer);
      return bearer;
    } catch (error) {
      if (!(error instanceof AuthError)) throw error;
      const isAgentTokenOnAdminRoute =
        error.code === 'wrong_audience' && request.originalUrl.startsWith('/admin/');
      throw this.#refuse(
        request,
        isAgentTokenOnAdminRoute ? new AuthError(error.code, 'This is not an operator’s token.') : error,
        room,
        bearer,
      );
    }
  }

  /** Returns the policy that applies to the tenant and room, and the principal's role under that policy. */
  async #resolveRole(
    request: Request,
    principal: Principal,
    room: string | undefined,
  ): Promise<{ policy: Policy; role: Role }> {
    const policy = this.policies.current.resolve({ tenant: principal.tenant, name: room });
    if (policy.unavailable)
      throw this.#refuse(
        request,
        new AuthError('policy_unavailable', POLICY_UNAVAILABLE_MESSAGE),
        room,
        principal,
      );
    const role = await this.definitions.findRole(policy, principal.tenant, principal.roles);
    if (role) return { policy, role };
    const isDeclaredInPolicy = principal.roles.some((name) => policy.roleNames.has(name));
    const hint = isDeclaredInPolicy
      ? ' It has an error, which "warroom check" shows, or a layer removes it.'
      : '';
    const error = new AuthError(
      'unknown_role',
      `The policy has no role ${quoteForMessage(principal.roles.join(', '))}.${hint}`,
    );
    throw this.#refuse(request, error, room, principal);
  }

  /**
   * Records the failure in the audit log, and returns the error for the caller to throw. `principal` is given if the
   * token itself was verified.
   */
  #refuse(
    request: Request,
    { code, message }: AuthError,
    room: string | undefined,
    principal?: Partial<Principal>,
  ): HttpError {
    this.audit.recordAuthFailure({
      code,
      message,
      address: getClientAddress(request),
      room: room !== undefined && NAME_PATTERN.test(room) ? room : undefined,
      tenant: principal?.tenant,
      subject: principal?.subject,
      role: principal?.roles?.[0]?.slice(0, 64),
    });
    if (code === 'issuer_unavailable' || code === 'policy_unavailable')
      return new HttpError(503, code, message, { 'Retry-After': '5' });
    if (principal && code !== 'revoked') return new HttpError(403, code, message);
    const metadata = `resource_metadata="${this.hostOriginGuard.getBaseUrl(request)}${RESOURCE_METADATA_PATH}"`;
    const challenge =
      code === 'missing_token' ? `Bearer ${metadata}` : `Bearer error="invalid_token", ${metadata}`;
    return new HttpError(401, code, message, { 'WWW-Authenticate': challenge });
  }
}
