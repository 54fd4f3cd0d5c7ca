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

/** Lets in the requests that other replicas hand on, for the rooms that this one holds. */
export class PeerDoor {
  readonly #underWay = new Map<string, Record<PeerSignal, AbortController>>();
  #closed = false;

  constructor(
    private readonly replica: Replica,
    private readonly key: Buffer,
    private readonly policies: PolicySource,
    private readonly additions: Additions,
  ) {}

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

    const signals = { cancel: new AbortController(), stop: new AbortController() };
    this.#underWay.set(id, signals);
    response.once('close', () => {
      this.#underWay.delete(id);
      if (!response.writableFinished) signals.stop.abort();
    });
    response.writeContinue();
    return {
      caller: { ...who, policy, role, address },
      // Only a stream of notices outlasts its request, and none is handed on.
      expiresAt: 0,
      handOn: SERVED_HERE,
      cancelled: signals.cancel.signal,
      stopping: signals.stop.signal,
    };
  };

  signals(notices: Notices): Router {
    return Router()
      .post('/notices/:notice', ({ params }, response) => {
        // A later release may have kinds that this one does not know.
        const news = notice.safeParse(JSON.parse(params.notice)).data;
        if (news) notices.deliver(news);
        response.status(204).end();
      })
      .post('/forwarded/:id/:signal', ({ params: { id, signal } }, response) => {
        const signals = this.#underWay.get(id);
        if (signal === 'cancel') signals?.cancel.abort(new Cancelled('The client closed the connection.'));
        if (signal === 'stop') signals?.stop.abort();
        response.status(204).end();
      });
  }

  /** Calls that wait answer with what they have, and new ones are sent back. */
  close(): void {
    this.#closed = true;
    for (const { stop } of this.#underWay.values()) stop.abort();
  }
}
