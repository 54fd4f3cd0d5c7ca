import { Router } from 'express';
import type { RuntimeDefinitions } from '../../calls/runtime-definitions.ts';
import { gatewayEventSchema, type EventBus } from '../../calls/event-bus.ts';
import { CancelledError } from '../../calls/result.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import { POLICY_UNAVAILABLE_MESSAGE } from '../../policy/layers/unavailable-policy.ts';
import type { Replica } from '../../replicas/replica.ts';
import { createOperatorAccess, OPERATOR_ROLE_NAME } from '../admin/operator-role.ts';
import { type AuthenticateRequest, neverForward } from '../auth/authenticate-request.ts';
import { HttpError } from '../http-error.ts';
import {
  decodeForwardingHeader,
  FORWARDING_HEADER,
  MISDIRECTED_STATUS,
  type PeerSignal,
} from './peer-protocol.ts';

/**
 * Authenticates the requests that other replicas forward to this one, and accepts those whose room this replica owns.
 * It also tracks them, so that the sender can cancel or stop them. peer-protocol.ts describes the protocol.
 */
export class PeerAuthenticator {
  readonly #inFlight = new Map<string, Record<PeerSignal, AbortController>>();
  #closed = false;

  constructor(
    private readonly replica: Replica,
    private readonly key: Buffer,
    private readonly policies: PolicySource,
    private readonly definitions: RuntimeDefinitions,
  ) {}

  /** Rebuilds the caller from the signed forwarding header. Throws a 421 error if the sender should try elsewhere. */
  readonly authenticateRequest: AuthenticateRequest = async (request, response) => {
    const {
      id,
      holder,
      role: roleName,
      address,
      ...callerFields
    } = decodeForwardingHeader(request.get(FORWARDING_HEADER), this.key);
    const room = { tenant: callerFields.tenant, name: callerFields.room };
    const roomPolicy = this.policies.current.resolve(room);
    const { policy, role } =
      roleName === OPERATOR_ROLE_NAME
        ? createOperatorAccess(roomPolicy)
        : {
            policy: roomPolicy,
            role: await this.definitions.findRole(roomPolicy, callerFields.tenant, [roleName]),
          };
    if (!role && roomPolicy.unavailable)
      throw new HttpError(503, 'policy_unavailable', POLICY_UNAVAILABLE_MESSAGE);
    if (!role)
      throw new HttpError(403, 'unknown_role', `The policy has no role ${quoteForMessage(roleName)}.`);

    const canServe =
      !this.#closed &&
      holder === this.replica.lease.currentId() &&
      (await this.replica.acceptForwardedCall(room).catch(() => false));
    if (!canServe || this.#closed || response.closed)
      throw new HttpError(MISDIRECTED_STATUS, 'misdirected', 'This replica does not hold the room.');

    const controllers = { cancel: new AbortController(), stop: new AbortController() };
    this.#inFlight.set(id, controllers);
    response.once('close', () => {
      this.#inFlight.delete(id);
      if (!response.writableFinished) controllers.stop.abort();
    });
    // 100 Continue tells the sender that this replica has accepted the request, and that it can send the body.
    response.writeContinue();
    return {
      caller: { ...callerFields, policy, role, address },
      // Only notification streams use the expiry time, and they are never forwarded.
      expiresAt: 0,
      forwardIfRemote: neverForward,
      cancelled: controllers.cancel.signal,
      stopping: controllers.stop.signal,
    };
  };

  /** Creates the routes on which other replicas send events, and signals for the requests that they forwarded. */
  createSignalRoutes(events: EventBus): Router {
    return Router()
      .post('/notices/:notice', ({ params }, response) => {
        // A replica of a later release may send a kind of event that this one does not know. Ignore it.
        const event = gatewayEventSchema.safeParse(JSON.parse(params.notice)).data;
        if (event) events.publishLocally(event);
        response.status(204).end();
      })
      .post('/forwarded/:id/:signal', ({ params: { id, signal } }, response) => {
        const controllers = this.#inFlight.get(id);
        if (signal === 'cancel')
          controllers?.cancel.abort(new CancelledError('The client closed the connection.'));
        if (signal === 'stop') controllers?.stop.abort();
        response.status(204).end();
      });
  }

  /** Begins shutdown: calls that are waiting return their results so far, and new requests are refused with 421. */
  close(): void {
    this.#closed = true;
    for (const { stop } of this.#inFlight.values()) stop.abort();
  }
}
