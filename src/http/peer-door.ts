import { Router } from 'express';
import type { Additions } from '../calls/additions.ts';
import { notice, type Notices } from '../calls/notices.ts';
import { Cancelled } from '../calls/result.ts';
import { quoted } from '../policy/names.ts';
import type { PolicySource } from '../policy/policies.ts';
import { POLICY_UNAVAILABLE } from '../policy/unavailable.ts';
import type { Replica } from '../replicas/replica.ts';
import { asOperator, OPERATOR } from './admin/operator.ts';
import { type Entrance, SERVED_HERE } from './entrance.ts';
import { HttpError } from './http-error.ts';
import { decodeForwarding, FORWARDING_HEADER, MISDIRECTED, type PeerSignal } from './peer-protocol.ts';

/**
 * Authenticates the requests that other replicas forward to this one, and accepts those whose room this replica owns.
 * It also tracks them, so that the sender can cancel or stop them. peer-protocol.ts describes the protocol.
 */
export class PeerDoor {
  readonly #underWay = new Map<string, Record<PeerSignal, AbortController>>();
  #closed = false;

  constructor(
    private readonly replica: Replica,
    private readonly key: Buffer,
    private readonly policies: PolicySource,
    private readonly additions: Additions,
  ) {}

  /** Rebuilds the caller from the signed forwarding header. Throws a 421 error if the sender should try elsewhere. */
  readonly entrance: Entrance = async (request, response) => {
    const {
      id,
      holder,
      role: roleName,
      address,
      ...who
    } = decodeForwarding(request.get(FORWARDING_HEADER), this.key);
    const room = { tenant: who.tenant, name: who.room };
    const own = this.policies.current.of(room);
    const { policy, role } =
      roleName === OPERATOR
        ? asOperator(own)
        : { policy: own, role: await this.additions.findRole(own, who.tenant, [roleName]) };
    if (!role && own.unavailable) throw new HttpError(503, 'policy_unavailable', POLICY_UNAVAILABLE);
    if (!role) throw new HttpError(403, 'unknown_role', `The policy has no role ${quoted(roleName)}.`);

    const serves =
      !this.#closed &&
      holder === this.replica.lease.current() &&
      (await this.replica.servesForPeer(room).catch(() => false));
    if (!serves || this.#closed || response.closed)
      throw new HttpError(MISDIRECTED, 'misdirected', 'This replica does not hold the room.');

    const controllers = { cancel: new AbortController(), stop: new AbortController() };
    this.#underWay.set(id, controllers);
    response.once('close', () => {
      this.#underWay.delete(id);
      if (!response.writableFinished) controllers.stop.abort();
    });
    // 100 Continue tells the sender that this replica has accepted the request, and that it can send the body.
    response.writeContinue();
    return {
      caller: { ...who, policy, role, address },
      // Only notification streams use the expiry time, and they are never forwarded.
      expiresAt: 0,
      handOn: SERVED_HERE,
      cancelled: controllers.cancel.signal,
      stopping: controllers.stop.signal,
    };
  };

  /** Creates the routes on which other replicas send events, and signals for the requests that they forwarded. */
  signals(notices: Notices): Router {
    return Router()
      .post('/notices/:notice', ({ params }, response) => {
        // A replica of a later release may send a kind of event that this one does not know. Ignore it.
        const news = notice.safeParse(JSON.parse(params.notice)).data;
        if (news) notices.deliver(news);
        response.status(204).end();
      })
      .post('/forwarded/:id/:signal', ({ params: { id, signal } }, response) => {
        const controllers = this.#underWay.get(id);
        if (signal === 'cancel')
          controllers?.cancel.abort(new Cancelled('The client closed the connection.'));
        if (signal === 'stop') controllers?.stop.abort();
        response.status(204).end();
      });
  }

  /** Begins shutdown: calls that are waiting return their results so far, and new requests are refused with 421. */
  close(): void {
    this.#closed = true;
    for (const { stop } of this.#underWay.values()) stop.abort();
  }
}
