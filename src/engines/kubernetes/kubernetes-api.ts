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
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { engineUnavailable, EngineApiError } from '../engine.ts';

const DEFAULT_TIMEOUT_MS = 30_000;
const MAX_ATTEMPTS = 6;
/** The server URL that the client falls back to when it finds no configuration at all. */
const FALLBACK_SERVER_URL = 'http://localhost:8080';

type KubernetesCall<T> = (core: CoreV1Api, options: ConfigurationOptions) => Promise<T>;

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
        `Cannot read the kubeconfig: ${getErrorMessage(cause).split('\n')[0]}.`,
      );
    }
    const url = config.getCurrentCluster()?.server;
    if (url && url !== FALLBACK_SERVER_URL) return new KubernetesApi(config, url);
    const fix = 'Run the gateway in a Pod with a service account, or set KUBECONFIG.';
    throw new WarroomError('engine_unavailable', `No Kubernetes cluster is configured. ${fix}`);
  }

  /**
   * Runs a client call, and retries it within `timeoutMs` if the server's error is temporary. Throws an
   * `EngineApiError` for a permanent error, and an `engine_unavailable` refusal for any other failure.
   */
  async request<T>(call: KubernetesCall<T>, timeoutMs = DEFAULT_TIMEOUT_MS): Promise<T> {
    const [signal, deadline] = [AbortSignal.timeout(timeoutMs), performance.now() + timeoutMs];
    const abortMiddleware: ObservableMiddleware = {
      pre(context) {
        context.setSignal(signal);
        return new Observable(Promise.resolve(context));
      },
      post: (context) => new Observable(Promise.resolve(context)),
    };
    for (let attempt = 1; ; attempt++) {
      try {
        return await call(this.#core, { middleware: [abortMiddleware] });
      } catch (error) {
        if (!(error instanceof ApiException)) throw engineUnavailable(error);
        const { reason, message = `status ${error.code}` } = parseStatus(error.body);
        const apiError = new EngineApiError(error.code, message);
        const minDelayMs = getMinRetryDelayMs(apiError, reason, error.headers['retry-after']);
        // A 500 does not count as unavailable: it can mean that an admission webhook is down, which its message says.
        if (minDelayMs === undefined) throw error.code > 500 ? engineUnavailable(apiError) : apiError;
        const delayMs = minDelayMs + Math.random() * 100 * 2 ** attempt;
        if (attempt === MAX_ATTEMPTS || performance.now() + delayMs >= deadline)
          throw engineUnavailable(apiError);
        await sleep(delayMs);
      }
    }
  }
}

/** Returns the minimum wait before a retry, or `undefined` if a retry would get the same answer. */
function getMinRetryDelayMs(
  { status, message }: EngineApiError,
  reason?: string,
  retryAfter = '',
): number | undefined {
  if ((status === 429 || status >= 500) && /^\d+$/.test(retryAfter)) return 1000 * Number(retryAfter);
  // Concurrent requests that count against one ResourceQuota conflict. The caller handles 409 AlreadyExists itself.
  if (status === 429 || reason === 'Conflict') return 0;
  // A new ResourceQuota refuses every request until its controller has computed the current usage.
  return status === 403 && message.includes('status unknown for quota') ? 0 : undefined;
}

const statusSchema = z.object({ message: z.string().optional(), reason: z.string().optional() });

function parseStatus(body: unknown): z.infer<typeof statusSchema> {
  try {
    return statusSchema.parse(typeof body === 'string' ? JSON.parse(body) : body);
  } catch {
    return {};
  }
}
