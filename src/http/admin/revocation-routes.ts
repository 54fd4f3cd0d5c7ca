import express, { type Request, Router } from 'express';
import { decodeJwt, type JWTPayload } from 'jose';
import { z } from 'zod';
import { canManageTenant, getTokenId } from '../../auth/principal.ts';
import type { RevocationCache } from '../../auth/revocation-cache.ts';
import { refuseOnStoreError, type AuditWriter } from '../../calls/audit/audit-writer.ts';
import { sanitizeText } from '../../store/query-helpers.ts';
import type { RevocationKey } from '../../store/table-stores/revocation-store.ts';
import { getClientAddress, type Authenticator } from '../auth/authenticator.ts';
import { HttpError, parseRequestInput } from '../http-error.ts';
import { OPERATOR_ROLE_NAME } from './operator-role.ts';

const revocationSchema = z.object({
  tenant: z.string(),
  kind: z.enum(['token', 'subject']),
  value: z.string().trim().min(1).max(16_384).transform(sanitizeText),
});

export interface RevocationRouteDeps {
  authenticator: Authenticator;
  revocations: RevocationCache;
  audit: AuditWriter;
  /** Sends a request to every other replica. Returns each response, or `undefined` for a replica that gave none. */
  queryPeers: (method: 'GET' | 'POST', path: string) => Promise<unknown[]>;
}

/**
 * Returns the id under which a token is revoked. `value` is either that id or the whole token, which is never stored.
 * Throws a 400 error if it is neither, or if the token belongs to another tenant.
 */
function resolveTokenId(value: string, tenant: string): string {
  const createBadRequest = (message: string) => new HttpError(400, 'invalid_arguments', message);
  let claims: JWTPayload;
  try {
    claims = decodeJwt(value);
  } catch {
    if (value.length <= 256 && !value.startsWith('eyJ')) return value;
    throw createBadRequest('This is neither a whole token nor a token’s id.');
  }
  const tokenTenant = claims.tenant ?? (claims.tenants === undefined ? tenant : '*');
  if (tenant !== '*' && tokenTenant !== tenant)
    throw createBadRequest(`This token must be revoked under the tenant ${JSON.stringify(tokenTenant)}.`);
  return getTokenId(claims, value);
}

/** Creates the routes that list, add and lift revocations of tokens and subjects. */
export function createRevocationRoutes({
  authenticator,
  revocations,
  audit,
  queryPeers,
}: RevocationRouteDeps): Router {
  /** Validates and authorizes a change, stores it, audits it as `tool`, and makes every replica reload its list. */
  const applyChange = async (
    request: Request,
    input: unknown,
    tool: string,
    persist: (revocation: RevocationKey, author: string) => Promise<unknown>,
  ) => {
    const { tenant, kind, value } = parseRequestInput(revocationSchema, input);
    const { subject } = await authenticator.authenticateOperator(request, tenant);
    const revocation = {
      tenant,
      kind,
      value: kind === 'token' ? resolveTokenId(value, tenant) : value.slice(0, 256),
    };
    if (tool === '(revoke)' && tenant === '*' && kind === 'subject' && value === subject)
      throw new HttpError(
        400,
        'invalid_arguments',
        'That would lock you out. Revoke the token, and not its subject.',
      );
    await persist(revocation, sanitizeText(subject));
    audit.recordAdminAction({
      tenant,
      subject,
      role: OPERATOR_ROLE_NAME,
      address: getClientAddress(request),
      tool,
      arguments: revocation,
    });
    const [peerResponses] = await Promise.all([
      queryPeers('POST', '/revocations'),
      refuseOnStoreError(revocations.refresh()),
    ]);
    return {
      ...revocation,
      unconfirmedReplicas: peerResponses.filter((peerResponse) => peerResponse === undefined).length,
    };
  };

  const router = Router();
  router
    .route('/revocations')
    .get(async (request, response) => {
      const operator = await authenticator.authenticateOperator(request);
      const visibleRevocations = (await refuseOnStoreError(revocations.store.list())).filter(({ tenant }) =>
        canManageTenant(operator, tenant),
      );
      response.json({
        revocations: visibleRevocations.map((revocation) => ({
          ...revocation,
          at: new Date(revocation.at).toISOString(),
        })),
      });
    })
    .post(
      // Authenticate before parsing, so that only an operator can make the gateway buffer a body.
      (request, _, next) => authenticator.authenticateOperator(request).then(() => next()),
      express.json(),
      async (request, response) => {
        response.json(
          await applyChange(request, request.body, '(revoke)', (revocation, author) =>
            refuseOnStoreError(revocations.store.add({ ...revocation, author, at: Date.now() })),
          ),
        );
      },
    )
    .delete(async (request, response) => {
      await authenticator.authenticateOperator(request);
      const lift = async (revocation: RevocationKey) => {
        if (!(await refuseOnStoreError(revocations.store.remove(revocation))))
          throw new HttpError(404, 'not_found', 'There is no such revocation.');
      };
      response.json(await applyChange(request, request.query, '(lift)', lift));
    });
  return router;
}
