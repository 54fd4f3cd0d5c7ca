import { setTimeout as sleep } from 'node:timers/promises';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { VERSION } from '../package.ts';
import { type Answer, answerIn, conclude, NO_EXIT_CODE } from './answer.ts';
import { OutputPrinter } from './output-printer.ts';
import { type RemoteOptions, rootOf, unreachable } from './remote.ts';

/** The gateway sends progress every ten seconds at least. */
const SILENCE_MS = 120_000;
/** How long a gateway that has gone away is waited for, while its operation runs on. */
const RESTART_MS = 60_000;

export interface CallOptions extends RemoteOptions {
  args: Record<string, unknown>;
  room?: string;
}

/** Says why the gateway turned a request away, which the SDK would wrap in words of its own. */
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

export async function call(tool: string, options: CallOptions): Promise<void> {
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => interrupted.abort(new Error('Interrupted.')));
  // Until the command has ended, as when the reader of the output goes away.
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

/** Makes calls that end when the user interrupts, and when a response breaks off: the SDK would leave that one waiting. */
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
      client.onerror = ({ message }) =>
        message.includes('disconnected') && stop.abort(new Error('The connection to the gateway broke.'));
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
    // The output of several operations is printed at the end, each under its own heading.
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
      // The end of one gate is not the verdict of all.
      if (!operationId || isWait || tool === 'room_run_gates') throw cause;
      if (interrupted.aborted) return conclude(await ask('operation_cancel', { operationId }));
      if (lostAt === undefined)
        console.error(`warroom: ${messageOf(cause)} Trying again for the operation ${operationId}.`);
      if (Date.now() - (lostAt ??= Date.now()) > RESTART_MS) {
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
