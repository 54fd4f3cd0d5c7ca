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
/** The server URL that the client falls back to when it finds no configuration at all. */
const NO_CLUSTER = 'http://localhost:8080';

type Request<T> = (core: CoreV1Api, options: ConfigurationOptions) => Promise<T>;

/**
 * Wraps the Kubernetes client, to give every request a deadline and to reduce its errors to two kinds: the API server
 * is unavailable, or it answered with an error.
 */
export class KubernetesApi {
  readonly #core: CoreV1Api;

  private constructor(
    readonly config: KubeConfig,
    readonly url: string,
  ) {
    this.#core = config.makeApiClient(CoreV1Api);
  }

  /**
   * Loads a kubeconfig `file`. Without one, it tries `KUBECONFIG`, then the user's default kubeconfig, then the service
   * account of the gateway's Pod. Throws if no cluster is configured.
   */
  static open(file?: string): KubernetesApi {
    const config = new KubeConfig();
    try {
      if (file) config.loadFromFile(file);
      else config.loadFromDefault();
    } catch (cause) {
      // Only the first line is shown, because the rest could quote the file, which contains credentials.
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

  /**
   * Runs a client call, and retries it within `timeoutMs` if the server's error is temporary. Throws an
   * `EngineApiError` for a permanent error, and an `engine_unavailable` refusal for any other failure.
   */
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
        // A 500 does not count as unavailable: it can mean that an admission webhook is down, which its message says.
        if (least === undefined) throw error.code > 500 ? engineUnavailable(answer) : answer;
        const pause = least + Math.random() * 100 * 2 ** attempt;
        if (attempt === TRIES || performance.now() + pause >= end) throw engineUnavailable(answer);
        await sleep(pause);
      }
    }
  }
}

/** Returns the minimum wait before a retry, or `undefined` if a retry would get the same answer. */
function leastPauseMs(
  { status, message }: EngineSaidNo,
  reason?: string,
  retryAfter = '',
): number | undefined {
  if ((status === 429 || status >= 500) && /^\d+$/.test(retryAfter)) return 1000 * Number(retryAfter);
  // Concurrent requests that count against one ResourceQuota conflict. The caller handles 409 AlreadyExists itself.
  if (status === 429 || reason === 'Conflict') return 0;
  // A new ResourceQuota refuses every request until its controller has computed the current usage.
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
