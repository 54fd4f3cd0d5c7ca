import { setTimeout as sleep } from 'node:timers/promises';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { z } from 'zod';
import { STRUCTURED_RESULT_META_KEY } from '../../calls/result.ts';
import { getErrorMessage } from '../../errors.ts';
import { VERSION } from '../../package.ts';
import {
  type ParsedToolResult,
  parseToolResult,
  printResult,
  WARROOM_FAILURE_EXIT_CODE,
} from './tool-result.ts';
import { OutputPrinter } from './output-printer.ts';
import { type GatewayClientOptions, toGatewayBaseUrl, createUnreachableError } from './gateway-client.ts';

/** A call times out after this long without progress. The gateway sends progress at least every ten seconds. */
const IDLE_TIMEOUT_MS = 120_000;
/** How long to keep trying to reach a gateway that has gone away. The operation keeps running in the meantime. */
const RECONNECT_TIMEOUT_MS = 60_000;

export interface CallOptions extends GatewayClientOptions {
  args: Record<string, unknown>;
  room?: string;
}

/** Wraps `fetch` to throw the gateway's own message for a refused request. The SDK would wrap it in a vaguer one. */
async function fetchOrThrowRefusal(url: string | URL, init?: RequestInit): Promise<Response> {
  const response = await fetch(url, init).catch((error: unknown) => {
    throw init?.signal?.aborted ? error : createUnreachableError(String(url), error);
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
    ? `${toGatewayBaseUrl(url)}/rooms/${room}/mcp`
    : /\/mcp\/?$/.test(url)
      ? url
      : `${toGatewayBaseUrl(url)}/mcp`;
  const client = new Client({ name: 'warroom', version: VERSION }, { versionNegotiation: { mode: 'auto' } });
  const requestInit = { headers: { authorization: `Bearer ${token}` } };
  await client.connect(
    new StreamableHTTPClientTransport(new URL(endpoint), { requestInit, fetch: fetchOrThrowRefusal }),
  );
  return client;
}

/** Runs `warroom call`: calls one tool, streams its output, and sets the exit code to that of its command. */
export async function runCallCommand(tool: string, options: CallOptions): Promise<void> {
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => interrupted.abort(new Error('Interrupted.')));
  // This exit code applies if the process exits before the command ends, for example because stdout was closed.
  process.exitCode = WARROOM_FAILURE_EXIT_CODE;
  let client: Client | undefined;
  try {
    client = await connect(options);
    process.exitCode = await callUntilFinished(client, tool, options.args, interrupted.signal);
  } catch (error) {
    console.error(`warroom: ${getErrorMessage(unwrapSdkError(error))}`);
  } finally {
    await client?.close();
  }
}

function unwrapSdkError(error: unknown): unknown {
  return error instanceof Error && error.name === 'SdkError' && error.cause
    ? unwrapSdkError(error.cause)
    : error;
}

/**
 * Returns a function that calls a tool. A call with `onprogress` is aborted when the user interrupts the process, and
 * when the response stream breaks, in which case the SDK would keep waiting.
 */
function createToolCaller(client: Client, interrupted: AbortSignal) {
  return async (
    name: string,
    input: Record<string, unknown>,
    onprogress?: (progress: unknown) => void,
  ): Promise<ParsedToolResult> => {
    const controller = new AbortController();
    const interrupt = () => controller.abort(interrupted.reason);
    if (onprogress) {
      interrupted.throwIfAborted();
      interrupted.addEventListener('abort', interrupt);
      client.onerror = ({ message }) => {
        if (message.includes('disconnected'))
          controller.abort(new Error('The connection to the gateway broke.'));
      };
    }
    try {
      const options = {
        signal: controller.signal,
        onprogress,
        timeout: IDLE_TIMEOUT_MS,
        resetTimeoutOnProgress: true,
      };
      const params = { name, arguments: input, _meta: { [STRUCTURED_RESULT_META_KEY]: true } };
      for (;;) {
        const result = parseToolResult(await client.callTool(params, options));
        // The gateway gave up waiting for the sake of clients that time out. This one can wait.
        if (result.structuredContent.code !== 'room_starting') return result;
      }
    } catch (error) {
      throw controller.signal.aborted ? controller.signal.reason : unwrapSdkError(error);
    } finally {
      interrupted.removeEventListener('abort', interrupt);
    }
  };
}

/**
 * Calls the tool, then calls `operation_wait` for as long as its operation is running, and returns the exit code.
 * It retries if the gateway becomes unreachable, and cancels the operation if the user interrupts the process.
 */
async function callUntilFinished(
  client: Client,
  tool: string,
  args: Record<string, unknown>,
  interrupted: AbortSignal,
): Promise<number> {
  const callTool = createToolCaller(client, interrupted);
  const printer = new OutputPrinter(
    async (input) => (await callTool('operation_output', input)).structuredContent,
  );
  const isWait = tool === 'operation_wait';
  let disconnectedAt: number | undefined;
  const onprogress = (progress: unknown) => {
    disconnectedAt = undefined;
    // When waiting for several operations, their output is printed at the end instead, each under its own heading.
    if (!isWait || typeof args.operationId === 'string') printer.printProgress(progress);
  };

  for (let nextCall = () => callTool(tool, args, onprogress); ;) {
    try {
      const result = await nextCall();
      const { status, tool: operationTool } = result.structuredContent;
      if (operationTool !== undefined) await printer.printRemaining(result.structuredContent);
      if (status !== 'running' || (operationTool !== tool && tool.startsWith('operation_')))
        return printResult(result);
      disconnectedAt = undefined;
    } catch (cause) {
      const { operationId } = printer;
      // `room_run_gates` cannot be resumed, because waiting for one gate's operation does not give the overall result.
      if (!operationId || isWait || tool === 'room_run_gates') throw cause;
      if (interrupted.aborted) return printResult(await callTool('operation_cancel', { operationId }));
      if (disconnectedAt === undefined)
        console.error(`warroom: ${getErrorMessage(cause)} Trying again for the operation ${operationId}.`);
      disconnectedAt ??= Date.now();
      if (Date.now() - disconnectedAt > RECONNECT_TIMEOUT_MS) {
        throw new Error(
          `Gave up. For the result: warroom call operation_wait --args '${JSON.stringify({ operationId })}'`,
          { cause },
        );
      }
      await sleep(1000);
    }
    nextCall = () =>
      callTool('operation_wait', { operationId: printer.operationId, timeoutSeconds: 60 }, onprogress);
  }
}
