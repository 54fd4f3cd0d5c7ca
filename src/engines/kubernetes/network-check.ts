import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { Refusal } from '../../errors.ts';
import { unlessAborted } from '../../waiting.ts';
import { Requester } from '../../wire/requester.ts';

const DIAL_MS = 400;
/** Some network plugins take several seconds to apply a NetworkPolicy to a new Pod. */
const GRACE_MS = 15_000;
const REMEMBER_MS = 30_000;

const OPEN =
  'Rooms cannot start, because one of them was able to connect to the gateway: the cluster does not enforce the ' +
  'NetworkPolicy that isolates rooms. The operator can install a network plugin that enforces it, or accept ' +
  'the risk with the chart’s rooms.allowOpenNetwork (--allow-open-network).';

/**
 * Tells a new roomd, which has not run any command yet, to connect to the gateway. Returns false as soon as it cannot,
 * and true if it still can after `graceMs`. roomd tries a port that is opened for this check, and also the gateway's
 * own `ports`, which any firewall in front of the gateway has to let through.
 */
export async function reachesGateway(stream: TLSSocket, ports: number[], graceMs: number): Promise<boolean> {
  const requester = new Requester(stream, false);
  const host = stream.localAddress ?? '';
  const server = createServer((socket) => socket.destroy());
  const reaches = async (port: number) => {
    const { reply } = requester.open('dial', { host, port, timeoutMs: DIAL_MS });
    return (await unlessAborted(reply, AbortSignal.timeout(15_000))).reached;
  };
  try {
    await once(server.listen(0, host), 'listening');
    // The cast is safe: it listens on TCP.
    const all = [(server.address() as AddressInfo).port, ...ports];
    for (const deadline = performance.now() + graceMs; ; await sleep(DIAL_MS)) {
      const reached = (await Promise.all(all.map(reaches))).includes(true);
      if (!reached || performance.now() >= deadline) return reached;
    }
  } finally {
    server.close();
    requester.close(new Error('the network check has finished'));
  }
}

/** Verifies for each new Pod that the cluster really isolates it, as `network: none` promises. */
export class NetworkCheck {
  #openAt = -Infinity;
  #everClosed = false;

  constructor(
    private readonly ports: number[],
    private readonly onOpen: (message: string) => void,
  ) {}

  /** Throws if a Pod failed the check recently and none has ever passed it. This saves waiting for another Pod. */
  assertNotKnownOpen(): void {
    if (!this.#everClosed && performance.now() - this.#openAt < REMEMBER_MS)
      throw new Refusal('room_start_failed', OPEN);
  }

  /** Throws a refusal if the Pod can connect to the gateway. Closes `stream` in either case. */
  async assertClosed(stream: TLSSocket, node: string): Promise<void> {
    if (!(await reachesGateway(stream, this.ports, GRACE_MS))) {
      this.#everClosed = true;
      return;
    }
    this.#openAt = performance.now();
    this.onOpen(`On the node ${node}: ${OPEN}`);
    throw new Refusal('room_start_failed', OPEN);
  }
}
