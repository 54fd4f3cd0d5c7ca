import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { Refusal } from '../../errors.ts';
import { unlessAborted } from '../../util/async.ts';
import { Requester } from '../../wire/requester.ts';

const DIAL_TIMEOUT_MS = 400;
/** Some network plugins take several seconds to apply a NetworkPolicy to a new Pod. */
const POLICY_GRACE_MS = 15_000;
const REMEMBER_FAILURE_MS = 30_000;

const NOT_ISOLATED_MESSAGE =
  'Rooms cannot start, because one of them was able to connect to the gateway: the cluster does not enforce the ' +
  'NetworkPolicy that isolates rooms. The operator can install a network plugin that enforces it, or accept ' +
  'the risk with the chart’s rooms.allowOpenNetwork (--allow-open-network).';

/**
 * Tells a new roomd, which has not run any command yet, to connect to the gateway. Returns false as soon as it cannot,
 * and true if it still can after `graceMs`. roomd tries a port that is opened for this check, and also the gateway's
 * own `ports`, which any firewall in front of the gateway has to let through.
 */
export async function canReachGateway(stream: TLSSocket, ports: number[], graceMs: number): Promise<boolean> {
  const requester = new Requester(stream, false);
  const host = stream.localAddress ?? '';
  const server = createServer((socket) => socket.destroy());
  const canReachPort = async (port: number) => {
    const { reply } = requester.open('dial', { host, port, timeoutMs: DIAL_TIMEOUT_MS });
    return (await unlessAborted(reply, AbortSignal.timeout(15_000))).reached;
  };
  try {
    await once(server.listen(0, host), 'listening');
    // The cast is safe: it listens on TCP.
    const portsToTry = [(server.address() as AddressInfo).port, ...ports];
    for (const deadline = performance.now() + graceMs; ; await sleep(DIAL_TIMEOUT_MS)) {
      const reached = (await Promise.all(portsToTry.map(canReachPort))).includes(true);
      if (!reached || performance.now() >= deadline) return reached;
    }
  } finally {
    server.close();
    requester.close(new Error('the network check has finished'));
  }
}

/** Verifies for each new Pod that the cluster really isolates it, as `network: none` promises. */
export class NetworkIsolationCheck {
  #lastFailedAt = -Infinity;
  #hasEverPassed = false;

  constructor(
    private readonly ports: number[],
    private readonly onFailure: (message: string) => void,
  ) {}

  /** Throws if a Pod failed the check recently and none has ever passed it. This saves waiting for another Pod. */
  assertNoRecentFailure(): void {
    if (!this.#hasEverPassed && performance.now() - this.#lastFailedAt < REMEMBER_FAILURE_MS)
      throw new Refusal('room_start_failed', NOT_ISOLATED_MESSAGE);
  }

  /** Throws a refusal if the Pod can connect to the gateway. Closes `stream` in either case. */
  async assertIsolated(stream: TLSSocket, node: string): Promise<void> {
    if (!(await canReachGateway(stream, this.ports, POLICY_GRACE_MS))) {
      this.#hasEverPassed = true;
      return;
    }
    this.#lastFailedAt = performance.now();
    this.onFailure(`On the node ${node}: ${NOT_ISOLATED_MESSAGE}`);
    throw new Refusal('room_start_failed', NOT_ISOLATED_MESSAGE);
  }
}
