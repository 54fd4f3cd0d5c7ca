import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { Refusal } from '../../errors.ts';
import { unlessAborted } from '../../waiting.ts';
import { Requester } from '../../wire/requester.ts';

const DIAL_MS = 400;
/** Some network plugins leave a new Pod open for seconds, until they have applied its policy. */
const GRACE_MS = 15_000;
const REMEMBER_MS = 30_000;

const OPEN =
  'Rooms are refused, since one of them could connect to the gateway: the cluster does not enforce the ' +
  'NetworkPolicy that keeps rooms off the network. The operator can install a network plugin that does, or accept ' +
  'the risk with the chart’s rooms.allowOpenNetwork (--allow-open-network).';

/**
 * Has a roomd, which has run no command yet, dial the gateway until it cannot or `graceMs` are over. It tries
 * a port that is opened for it, and `ports`, which a firewall before the gateway must let through anyway.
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
    requester.close(new Error('the check is over'));
  }
}

/** Finds out for each new Pod whether `network: none` is true. */
export class NetworkCheck {
  #openAt = -Infinity;
  #everClosed = false;

  constructor(
    private readonly ports: number[],
    private readonly onOpen: (message: string) => void,
  ) {}

  /** Spares a call the wait for a Pod, where the last was open and none was ever closed. */
  assertNotKnownOpen(): void {
    if (!this.#everClosed && performance.now() - this.#openAt < REMEMBER_MS)
      throw new Refusal('room_start_failed', OPEN);
  }

  /** Closes the stream. */
  async assertClosed(stream: TLSSocket, node: string): Promise<void> {
    if (!(await reachesGateway(stream, this.ports, GRACE_MS))) return void (this.#everClosed = true);
    this.#openAt = performance.now();
    this.onOpen(`On the node ${node}: ${OPEN}`);
    throw new Refusal('room_start_failed', OPEN);
  }
}
