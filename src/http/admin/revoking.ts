import express, { type Request, Router } from 'express';
import { decodeJwt, type JWTPayload } from 'jose';
import { z } from 'zod';
import { mayManage, tokenIdOf } from '../../auth/principal.ts';
import type { Revocations } from '../../auth/revocations.ts';
import { fromStore, type Recorder } from '../../calls/recorder.ts';
import { asColumn } from '../../store/bounds.ts';
import type { Revoked } from '../../store/revocation-records.ts';
import { addressOf, type Door } from '../door.ts';
import { HttpError, parsed } from '../http-error.ts';
import { OPERATOR } from './operator.ts';

const revoked = z.object({
  tenant: z.string(),
  kind: z.enum(['token', 'subject']),
  value: z.string().trim().min(1).max(16_384).transform(asColumn),
});

export interface RevokingParts {
  door: Door;
  revocations: Revocations;
  recorder: Recorder;
  /** Sends a request to every other replica. Returns each response, or `undefined` for a replica that gave none. */
  askPeers: (method: 'GET' | 'POST', path: string) => Promise<unknown[]>;
}

/**
 * Returns the id under which a token is revoked. `value` is either that id or the whole token, which is never stored.
 * Throws a 400 error if it is neither, or if the token belongs to another tenant.
 */
function idOf(value: string, tenant: string): string {
  const bad = (message: string) => new HttpError(400, 'invalid_arguments', message);
  let claims: JWTPayload;
  try {
    claims = decodeJwt(value);
  } catch {
    if (value.length <= 256 && !value.startsWith('eyJ')) return value;
    throw bad('This is neither a whole token nor a token’s id.');
  }
  const own = claims.tenant ?? (claims.tenants === undefined ? tenant : '*');
  if (tenant !== '*' && own !== tenant)
    throw bad(`This token must be revoked under the tenant ${JSON.stringify(own)}.`);
  return tokenIdOf(claims, value);
}

/** Creates the routes that list, add and lift revocations of tokens and subjects. */
export function revoking({ door, revocations, recorder, askPeers }: RevokingParts): Router {
  /** Validates and authorizes a change, stores it, audits it as `tool`, and makes every replica reload its list. */
  const change = async (
    request: Request,
    given: unknown,
    tool: string,
    work: (entry: Revoked, author: string) => Promise<unknown>,
  ) => {
    const { tenant, kind, value } = parsed(revoked, given);
    const { subject } = await door.operator(request, tenant);
    const entry = { tenant, kind, value: kind === 'token' ? idOf(value, tenant) : value.slice(0, 256) };
    if (tool === '(revoke)' && tenant === '*' && kind === 'subject' && value === subject)
      throw new HttpError(
        400,
        'invalid_arguments',
        'That would lock you out. Revoke the token, and not its subject.',
      );
    await work(entry, asColumn(subject));
    recorder.action({ tenant, subject, role: OPERATOR, address: addressOf(request), tool, arguments: entry });
    const [answers] = await Promise.all([askPeers('POST', '/revocations'), fromStore(revocations.refresh())]);
    return { ...entry, unconfirmedReplicas: answers.filter((answer) => answer === undefined).length };
  };

  const router = Router();
  router
    .route('/revocations')
    .get(async (request, response) => {
      const operator = await door.operator(request);
      const all = (await fromStore(revocations.records.all())).filter(({ tenant }) =>
        mayManage(operator, tenant),
      );
      response.json({ revocations: all.map((each) => ({ ...each, at: new Date(each.at).toISOString() })) });
    })
    .post(
      // Authenticate before parsing, so that only an operator can make the gateway buffer a body.
      (request, _, next) => door.operator(request).then(() => next()),
      express.json(),
      async (request, response) => {
        response.json(
          await change(request, request.body, '(revoke)', (entry, author) =>
            fromStore(revocations.records.add({ ...entry, author, at: Date.now() })),
          ),
        );
      },
    )
    .delete(async (request, response) => {
      await door.operator(request);
      const lift = async (entry: Revoked) => {
        if (!(await fromStore(revocations.records.remove(entry))))
          throw new HttpError(404, 'not_found', 'There is no such revocation.');
      };
      response.json(await change(request, request.query, '(lift)', lift));
    });
  return router;
}
