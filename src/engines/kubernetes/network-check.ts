import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { Refusal } from '../../errors.ts';
import { unlessAborted } from '../../waiting.ts';
import { Requester } from '../../wire/requester.ts';

const DIAL_MS = 750;
/** Some network plugins take a moment to apply a policy to a new Pod. */
const TRIES = 4;
const TRUST_CLOSED_MS = 10 * 60_000;
const TRUST_OPEN_MS = 30_000;

const OPEN =
  'Rooms are refused, since one of them could connect to the gateway: the cluster does not enforce the ' +
  'NetworkPolicy that keeps rooms off the network. The operator can install a network plugin that does, or accept ' +
  'the risk with the chart’s rooms.allowOpenNetwork (--allow-open-network).';

/** Has a roomd, which has run no command yet, dial a port that the gateway opens for it. Closes the stream. */
export async function reachesGateway(stream: TLSSocket): Promise<boolean> {
  const requester = new Requester(stream, false);
  const host = stream.localAddress ?? '';
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen(0, host), 'listening');
    // The cast is safe: it listens on TCP.
    const { port } = server.address() as AddressInfo;
    for (let attempt = 1; ; attempt++) {
      const { reply } = requester.open('dial', { host, port, timeoutMs: DIAL_MS });
      const { reached } = await unlessAborted(reply, AbortSignal.timeout(15_000));
      if (!reached || attempt === TRIES) return reached;
      await sleep(DIAL_MS);
    }
  } finally {
    server.close();
    requester.close(new Error('the check is over'));
  }
}

/** Finds out whether `network: none` is true, once in a while for each node. */
export class NetworkCheck {
  readonly #nodes = new Map<string, { open: Promise<boolean>; until: number }>();
  #openUntil = 0;
  #closedUntil = 0;

  constructor(private readonly onOpen: (message: string) => void) {}

  /** Spares a call the wait for a Pod, where every node that was lately tried is open. */
  assertNotKnownOpen(): void {
    const now = performance.now();
    if (now < this.#openUntil && now >= this.#closedUntil) throw new Refusal('room_start_failed', OPEN);
  }

  async assertClosed(node: string, connect: () => Promise<TLSSocket>): Promise<void> {
    for (const [name, { until }] of this.#nodes) if (until < performance.now()) this.#nodes.delete(name);
    const known = this.#nodes.get(node) ?? { open: connect().then(reachesGateway), until: Infinity };
    this.#nodes.set(node, known);
    const open = await known.open.catch((error: unknown) => {
      if (this.#nodes.get(node) === known) this.#nodes.delete(node);
      throw error;
    });
    if (known.until === Infinity) {
      known.until = performance.now() + (open ? TRUST_OPEN_MS : TRUST_CLOSED_MS);
      if (open) this.#openUntil = known.until;
      else this.#closedUntil = known.until;
      if (open) this.onOpen(`On the node ${node}: ${OPEN}`);
    }
    if (open) throw new Refusal('room_start_failed', OPEN);
  }
}
