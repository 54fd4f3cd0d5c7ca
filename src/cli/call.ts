import { setTimeout as sleep } from 'node:timers/promises';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { VERSION } from '../package.ts';
import { type Answer, answerIn, conclude, NO_EXIT_CODE } from './answer.ts';
import { OutputPrinter } from './output-printer.ts';
import { type RemoteOptions, rootOf, unreachable } from './remote.ts';

/** A call times out after this long without progress. The gateway sends progress at least every ten seconds. */
const SILENCE_MS = 120_000;
/** How long to keep trying to reach a gateway that has gone away. The operation keeps running in the meantime. */
const RESTART_MS = 60_000;

export interface CallOptions extends RemoteOptions {
  args: Record<string, unknown>;
  room?: string;
}

/** Wraps `fetch` to throw the gateway's own message for a refused request. The SDK would wrap it in a vaguer one. */
async function checkedFetch(url: string | URL, init?: RequestInit): Promise<Response> {
  const response = await fetch(url, init).catch((error: unknown) => {
    throw init?.signal?.aborted ? error : unreachable(String(url), error);
  });
  if (![401, 403, 404, 413, 503].includes(response.status)) return response;
  const body = z.object({ message: z.string() }).safeParse(await response.json().catch(() => undefined));
  throw new Error(
    body.data?.message.replace('Use /rooms/{room}/mcp', 'Add --room') ??
      `The gateway answered ${response.status}.`,
  );
}

async function connect({ url, token, room }: CallOptions): Promise<Client> {
  const endpoint = room
    ? `${rootOf(url)}/rooms/${room}/mcp`
    : /\/mcp\/?$/.test(url)
      ? url
      : `${rootOf(url)}/mcp`;
  const client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation: { mode: 'auto' } });
  const requestInit = { headers: { authorization: `Bearer ${token}` } };
  await client.connect(
    new StreamableHTTPClientTransport(new URL(endpoint), { requestInit, fetch: checkedFetch }),
  );
  return client;
}

/** Runs `warroom call`: calls one tool, streams its output, and sets the exit code to that of its command. */
export async function call(tool: string, options: CallOptions): Promise<void> {
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => interrupted.abort(new Error('Interrupted.')));
  // This exit code applies if the process exits before the command ends, for example because stdout was closed.
  process.exitCode = NO_EXIT_CODE;
  let client: Client | undefined;
  try {
    client = await connect(options);
    process.exitCode = await callToEnd(client, tool, options.args, interrupted.signal);
  } catch (error) {
    console.error(`warroom: ${messageOf(innermost(error))}`);
  } finally {
    await client?.close();
  }
}

function innermost(error: unknown): unknown {
  return error instanceof Error && error.name === 'SdkError' && error.cause ? innermost(error.cause) : error;
}

/**
 * Returns a function that calls a tool. A call with `onprogress` is aborted when the user interrupts the process, and
 * when the response stream breaks, in which case the SDK would keep waiting.
 */
function asker(client: Client, interrupted: AbortSignal) {
  return async (
    name: string,
    input: Record<string, unknown>,
    onprogress?: (progress: unknown) => void,
  ): Promise<Answer> => {
    const stop = new AbortController();
    const interrupt = () => stop.abort(interrupted.reason);
    if (onprogress) {
      interrupted.throwIfAborted();
      interrupted.addEventListener('abort', interrupt);
      client.onerror = ({ message }) => {
        if (message.includes('disconnected')) stop.abort(new Error('The connection to the gateway broke.'));
      };
    }
    try {
      const options = { signal: stop.signal, onprogress, timeout: SILENCE_MS, resetTimeoutOnProgress: true };
      return answerIn(await client.callTool({ name, arguments: input }, options));
    } catch (error) {
      throw stop.signal.aborted ? stop.signal.reason : innermost(error);
    } finally {
      interrupted.removeEventListener('abort', interrupt);
    }
  };
}

/**
 * Calls the tool, then calls `operation_wait` for as long as its operation is running, and returns the exit code.
 * It retries if the gateway becomes unreachable, and cancels the operation if the user interrupts the process.
 */
async function callToEnd(
  client: Client,
  tool: string,
  args: Record<string, unknown>,
  interrupted: AbortSignal,
): Promise<number> {
  const ask = asker(client, interrupted);
  const printer = new OutputPrinter(
    async (input) => (await ask('operation_output', input)).structuredContent,
  );
  const isWait = tool === 'operation_wait';
  let lostAt: number | undefined;
  const onprogress = (progress: unknown) => {
    lostAt = undefined;
    // When waiting for several operations, their output is printed at the end instead, each under its own heading.
    if (!isWait || typeof args.operationId === 'string') printer.progress(progress);
  };

  for (let next = () => ask(tool, args, onprogress); ;) {
    try {
      const last = await next();
      const { status, tool: ran } = last.structuredContent;
      if (ran !== undefined) await printer.catchUp(last.structuredContent);
      if (status !== 'running' || (ran !== tool && tool.startsWith('operation_'))) return conclude(last);
      lostAt = undefined;
    } catch (cause) {
      const { operationId } = printer;
      // `room_run_gates` cannot be resumed, because waiting for one gate's operation does not give the overall result.
      if (!operationId || isWait || tool === 'room_run_gates') throw cause;
      if (interrupted.aborted) return conclude(await ask('operation_cancel', { operationId }));
      if (lostAt === undefined)
        console.error(`warroom: ${messageOf(cause)} Trying again for the operation ${operationId}.`);
      lostAt ??= Date.now();
      if (Date.now() - lostAt > RESTART_MS) {
        throw new Error(
          `Gave up. For the result: warroom call operation_wait --args '${JSON.stringify({ operationId })}'`,
          { cause },
        );
      }
      await sleep(1000);
    }
    next = () => ask('operation_wait', { operationId: printer.operationId, timeoutSeconds: 60 }, onprogress);
  }
}
