import { setTimeout as sleep } from 'node:timers/promises';
import {
  ApiException,
  type ConfigurationOptions,
  CoreV1Api,
  KubeConfig,
  Observable,
  type ObservableMiddleware,
} from '@kubernetes/client-node';
import { z } from 'zod';
import { messageOf, WarroomError } from '../../errors.ts';
import { engineUnavailable, EngineSaidNo } from '../engine.ts';

const DEADLINE_MS = 30_000;
const TRIES = 6;
/** What the client settles on when it finds no configuration at all. */
const NO_CLUSTER = 'http://localhost:8080';

type Request<T> = (core: CoreV1Api, options: ConfigurationOptions) => Promise<T>;

/** The Kubernetes client, with a deadline on every request and two kinds of error. */
export class KubernetesApi {
  readonly #core: CoreV1Api;

  private constructor(
    readonly config: KubeConfig,
    readonly url: string,
  ) {
    this.#core = config.makeApiClient(CoreV1Api);
  }

  /** Without a `file`: `KUBECONFIG`, else the user's own, else the service account of the Pod that this runs in. */
  static open(file?: string): KubernetesApi {
    const config = new KubeConfig();
    try {
      if (file) config.loadFromFile(file);
      else config.loadFromDefault();
    } catch (cause) {
      // A parser's message may go on to quote the file, which holds credentials.
      throw new WarroomError(
        'invalid_settings',
        `Cannot read the kubeconfig: ${messageOf(cause).split('\n')[0]}.`,
      );
    }
    const url = config.getCurrentCluster()?.server;
    if (url && url !== NO_CLUSTER) return new KubernetesApi(config, url);
    const mend = 'Run the gateway in a Pod with a service account, or set KUBECONFIG.';
    throw new WarroomError('engine_unavailable', `No Kubernetes cluster is configured. ${mend}`);
  }

  /** Asks again where the server says that this will help, for as long as `ms` allows. */
  async ask<T>(request: Request<T>, ms = DEADLINE_MS): Promise<T> {
    const [signal, end] = [AbortSignal.timeout(ms), performance.now() + ms];
    const deadline: ObservableMiddleware = {
      pre(context) {
        context.setSignal(signal);
        return new Observable(Promise.resolve(context));
      },
      post: (context) => new Observable(Promise.resolve(context)),
    };
    for (let attempt = 1; ; attempt++) {
      try {
        return await request(this.#core, { middleware: [deadline] });
      } catch (error) {
        if (!(error instanceof ApiException)) throw engineUnavailable(error);
        const { reason, message = `status ${error.code}` } = statusOf(error.body);
        const answer = new EngineSaidNo(error.code, message);
        const least = leastPauseMs(answer, reason, error.headers['retry-after']);
        // An admission webhook that is down gives 500 too, and its message is the one that helps.
        if (least === undefined) throw error.code > 500 ? engineUnavailable(answer) : answer;
        const pause = least + Math.random() * 100 * 2 ** attempt;
        if (attempt === TRIES || performance.now() + pause >= end) throw engineUnavailable(answer);
        await sleep(pause);
      }
    }
  }
}

/** How long to wait before asking again, or nothing where the answer would be the same. */
function leastPauseMs(
  { status, message }: EngineSaidNo,
  reason?: string,
  retryAfter = '',
): number | undefined {
  if ((status === 429 || status >= 500) && /^\d+$/.test(retryAfter)) return 1000 * Number(retryAfter);
  // Requests that count against one ResourceQuota conflict. The other 409, that the object exists, is the caller's.
  if (status === 429 || reason === 'Conflict') return 0;
  // A new ResourceQuota refuses everything until its controller has counted.
  return status === 403 && message.includes('status unknown for quota') ? 0 : undefined;
}

const status = z.object({ message: z.string().optional(), reason: z.string().optional() });

function statusOf(body: unknown): z.infer<typeof status> {
  try {
    return status.parse(typeof body === 'string' ? JSON.parse(body) : body);
  } catch {
    return {};
  }
}
