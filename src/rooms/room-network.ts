import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Origin, type Passage, RoomProxy } from '../egress/proxy.ts';
import type { PolicySource } from '../policy/policies.ts';
import { reachOf } from '../policy/fingerprint.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import { streamOf } from '../wire/channel-stream.ts';
import { WireError } from '../wire/frames.ts';
import type { Exchange } from '../wire/requester.ts';
import { Allowance } from './call-counter.ts';
import type { Container } from './container.ts';

/** The limit for one container. Further connections wait inside it. */
const CONNECTIONS_AT_ONCE = 64;
const CONNECTIONS_A_MINUTE = 3000;
const IDLE_MS = 5 * 60_000;
const KEPT_DENIALS = 8;

/** Writes the audit record of a connection that has ended or was refused. */
export interface ConnectionAudit {
  recordConnection(record: Omit<AuditRecord, 'at' | 'event'> & { tenant: string }): void;
}

/**
 * Gives containers their network access. roomd tunnels each outbound connection to the gateway, where this class
 * passes it to the egress proxy, and audits it.
 */
export class RoomNetwork {
  readonly #open = new Set<{ stillAllowed: () => boolean; cut: () => void }>();
  readonly #denials = new WeakMap<Container, Map<string, number>>();

  constructor(
    private readonly policies: PolicySource,
    private readonly secrets: SecretKeeper,
    private readonly recorder: ConnectionAudit,
  ) {
    policies.onChange(() => {
      for (const { stillAllowed, cut } of this.#open) if (!stillAllowed()) cut();
    });
  }

  /**
   * Returns why the container's connections were refused since `time`. Results include this, because most programs do
   * not print a proxy's reason.
   */
  denialsSince(container: Container | undefined, time: number): string[] {
    const denials = container && this.#denials.get(container);
    return [...(denials ?? [])].flatMap(([message, at]) => (at >= time ? message : []));
  }

  /**
   * Accepts the container's connections until it ends, across reconnects. Does nothing if its sandbox has no network.
   */
  async serve({ tenant, name }: RoomKey, container: Container): Promise<void> {
    const reach = reachOf(container.facts.profile);
    if (!reach) return;
    const allowance = new Allowance();
    const pace = async () =>
      void (await sleep(allowance.book(performance.now(), CONNECTIONS_A_MINUTE, Infinity)));
    const proxy = new RoomProxy(this.#originOf({ tenant, name }, container, reach === 'read-only'));
    const open = new Set<Promise<void>>();
    for (;;) {
      const link = await container.link().catch(() => undefined);
      if (!link) return;
      try {
        while (open.size >= CONNECTIONS_AT_ONCE) await Promise.race(open);
        await pace();
        const exchange = link.open('tunnel', {});
        if (!(await exchange.next())?.json) throw new WireError('opened a tunnel without a connection');
        const carried: Promise<void> = carry(exchange, (connection) => proxy.serve(connection)).then(
          () => void open.delete(carried),
        );
        open.add(carried);
      } catch (error) {
        if (error instanceof WireError) link.close(error);
      }
    }
  }

  #originOf(room: RoomKey, container: Container, readOnly: boolean): Origin {
    const policy = () => this.policies.current.of(room);
    const network = () => policy().sandboxes.get(container.facts.sandbox)?.network;
    return {
      readOnly,
      network,
      route: (name) => (network()?.routes.includes(name) ? policy().routes.get(name) : undefined),
      valuesFor: async ({ secrets }) => ({
        vault: await this.secrets.resolve(room.tenant, secrets.vault),
      }),
      track: (stillAllowed, cut) => {
        const entry = { stillAllowed, cut };
        this.#open.add(entry);
        return () => void this.#open.delete(entry);
      },
      record: (passage) => void this.#record(room, container, passage),
    };
  }

  async #record(room: RoomKey, container: Container, passage: Passage): Promise<void> {
    const { denial, ...facts } = passage;
    if (denial) {
      const denials = this.#denials.get(container) ?? new Map<string, number>();
      denials.delete(denial.message);
      this.#denials.set(
        container,
        new Map([...denials.set(denial.message, Date.now())].slice(-KEPT_DENIALS)),
      );
    }
    const policy = this.policies.current.of(room);
    // If the secrets cannot be read, the record omits the text that came from the room, because it cannot be
    // redacted.
    const redactor = await this.secrets.loadRedactor({ tenant: room.tenant, policy }).catch(() => undefined);
    const status = !denial ? 'succeeded' : denial.status < 500 ? 'refused' : 'failed';
    this.recorder.recordConnection({
      tenant: room.tenant,
      room: room.name,
      status,
      ...facts,
      host: redactor?.text(facts.host),
      route: redactor?.text(facts.route),
      message: redactor?.text(denial?.message),
    });
  }
}

/** Serves one tunnel, and resolves when it closes. A tunnel that stays idle for `IDLE_TIMEOUT_MS` is closed. */
async function carry(exchange: Exchange<'tunnel'>, serve: (connection: Duplex) => void): Promise<void> {
  const idle = setTimeout(() => connection.destroy(), IDLE_MS);
  const connection: Duplex = streamOf(exchange, () => idle.refresh());
  const closed = new Promise((resolve) => connection.once('close', resolve));
  serve(connection);
  await closed;
  clearTimeout(idle);
  // Cancelling discards the bytes that the room has not read yet, so a connection that ended normally gets time to
  // drain.
  if (connection.writableEnded)
    await Promise.race([exchange.reply.catch(() => {}), sleep(30_000, undefined, { ref: false })]);
  exchange.cancel(new Error('the connection is over'));
}
