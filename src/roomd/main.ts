/**
 * The entry point of roomd, Warroom's supervisor, which is PID 1 in each container.
 * The gateway talks to it over standard input and output, or over TLS if it runs in a Pod.
 */
import { type ListenOptions, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { RoomdReplies } from '../wire/replies.ts';
import { RequestError, ROOM_KEY_VARIABLE, type RequestKind, type RoomdRequests } from '../wire/requests.ts';
import { type RoomdRequestHandler, type IncomingRequest, Responder } from '../wire/responder.ts';
import { readResourceUsage } from './limits/cgroup.ts';
import { ProcessManager } from './processes/process-manager.ts';
import { findMatchingVariant } from './commands/choose-variant.ts';
import { DiskGuard } from './limits/disk-guard.ts';
import { measureDiskUsage, MEASURED_DIRECTORIES, readVolumeCapacity } from './limits/disk-usage.ts';
import { editFile } from './files/edit.ts';
import { toRequestError } from './files/file-errors.ts';
import { listEntries } from './files/list.ts';
import { suggestPath } from './files/near-match.ts';
import { CommandManager } from './commands/command-manager.ts';
import { packTree } from './files/pack.ts';
import { killAllProcesses } from './processes/process-tree.ts';
import { ProxyListener } from './network/proxy-listener.ts';
import { readWorkspaceFile } from './files/read.ts';
import { deletePath } from './files/remove.ts';
import { searchFiles } from './files/search.ts';
import { protectSelf } from './system/self-protection.ts';
import { readRoomdSettings } from './settings.ts';
import { installSkill } from './files/install-skill.ts';
import { removeStaleStaging } from './files/staging.ts';
import { unpackTree } from './files/unpack.ts';
import { writeWorkspaceFile } from './files/write.ts';

/** The gateway counts as away after this much silence. It polls every few seconds while operations are running. */
const GATEWAY_AWAY_MS = 15_000;

/** This module is loaded on demand, because loading TLS costs memory in every room that does so. */
const loadPodNetwork = () => import('./network/pod-network.ts');

const processManager = new ProcessManager();
protectSelf();
// On exit, Node waits for its threads, and one of them is blocked until a child exits. Killing the children frees it.
process.on('exit', killAllProcesses);

const settings = readRoomdSettings(process.env);
MEASURED_DIRECTORIES.push(...(settings.spaces ?? []));
let responder: Responder | undefined;
const diskGuard = new DiskGuard(settings.unmetered ? null : settings.disk, () =>
  commands.killAllOverQuota('disk'),
);
const commands: CommandManager = new CommandManager(
  settings,
  diskGuard,
  () => performance.now() - (responder?.lastReceivedAt ?? 0) > GATEWAY_AWAY_MS,
  processManager,
);
const proxy = new ProxyListener();
let hasBeenUsed = false;

type Handlers = {
  [Kind in RequestKind]: (
    request: RoomdRequests[Kind],
    channel: IncomingRequest,
  ) => RoomdReplies[Kind] | Promise<RoomdReplies[Kind]>;
};

const handlers: Handlers = {
  status: ({ release }) => {
    commands.stopAndForget(release);
    return { operations: commands.operationIds(), used: hasBeenUsed, ...readResourceUsage() };
  },
  run: (request, channel) => commands.run(request, channel),
  follow: (request, channel) => commands.follow(request, channel),
  choose: findMatchingVariant,
  skill: installSkill,
  tunnel: (_, channel) => proxy.tunnel(channel),
  serve: (request, channel) => commands.serve(request, channel),
  kill: ({ id }) => commands.kill(id),
  read: readWorkspaceFile,
  write: (request, channel) => writeWorkspaceFile(request, channel, diskGuard),
  edit: (request, channel) => editFile(request, channel, diskGuard),
  list: listEntries,
  search: searchFiles,
  delete: (request) => deletePath(request, diskGuard),
  pack: packTree,
  unpack: (request, channel) => unpackTree(request, channel, diskGuard),
  usage: async () => ({ diskBytes: (await measureDiskUsage()).bytes, capacityBytes: readVolumeCapacity() }),
  dial: async (request) => (await loadPodNetwork()).dial(request),
};

const handleRequest: RoomdRequestHandler = async (kind, request, channel) => {
  hasBeenUsed ||= !['status', 'dial', 'tunnel'].includes(kind);
  try {
    return await handlers[kind](request, channel);
  } catch (error) {
    const path = 'path' in request ? request.path : undefined;
    const failure = toRequestError(error, path);
    if (path !== undefined && failure instanceof RequestError && failure.code === 'not_found')
      throw new RequestError('not_found', failure.message + suggestPath(path));
    throw failure;
  }
};

function serveStandardStreams(): void {
  // Use sockets because `process.stdout` blocks, and timeouts must keep firing even while the engine is not reading.
  const input = new Socket({ fd: 0, readable: true, writable: false });
  const output = new Socket({ fd: 1, readable: false, writable: true });
  input.on('close', () => process.exit(0));
  responder = new Responder(input, output, handleRequest);
}

/** Serves one gateway at a time over TLS. A new connection replaces the previous one. */
async function serveNetwork(address: ListenOptions): Promise<void> {
  let currentSocket: Duplex | undefined;
  (await loadPodNetwork()).listenForGateway(
    address,
    Buffer.from(process.env[ROOM_KEY_VARIABLE] ?? '', 'hex'),
    (socket) => {
      currentSocket?.destroy();
      responder?.endSession();
      currentSocket = socket;
      const session = (responder = new Responder(socket, socket, handleRequest));
      socket.on('close', () => session.endSession());
    },
  );
}

if (settings.proxy) proxy.listen();
if (settings.listen) void serveNetwork(settings.listen);
else serveStandardStreams();
if (settings.disk !== null) void removeStaleStaging();
