import { z } from 'zod';
import { toRoomKey } from '../calls/caller.ts';
import { Refusal } from '../errors.ts';
import { formatDuration, formatSize } from '../util/quantities.ts';
import { assertWritable, resolveSandbox } from '../policy/sandboxes/resolve-sandbox.ts';
import type { Room, RoomSummary } from '../rooms/room.ts';
import type { RoomRegistry } from '../rooms/room-registry.ts';
import { defineBuiltInTool, DESTRUCTIVE_HINTS, READ_ONLY_HINTS, successResult } from './define-tool.ts';

const DISK_USAGE_TIMEOUT_MS = 5000;

export function summarizeRoom({ name, state, createdAt, lastUsedAt }: RoomSummary) {
  return {
    room: name,
    state,
    createdAt: new Date(createdAt).toISOString(),
    lastUsedAt: new Date(lastUsedAt).toISOString(),
  };
}

/** Returns the workspace's disk usage, or `undefined` if no container is running or it cannot be measured in time. */
async function measureDiskUsage(room: Room | undefined): Promise<number | undefined> {
  const usage = room?.containers[0]?.request(
    'usage',
    {},
    AbortSignal.timeout(DISK_USAGE_TIMEOUT_MS),
    ({ reply }) => reply,
  );
  return (await usage?.catch(() => undefined))?.diskBytes;
}

export function createRoomTools(rooms: RoomRegistry) {
  const infoTool = defineBuiltInTool({
    description:
      'Show this room: its state, your role, and the limits of your sandbox. It does not start a container.',
    input: {},
    output: {
      tenant: 'string',
      room: 'string',
      role: 'string',
      profile: 'object',
      state: 'string',
      createdAt: 'string',
      lastUsedAt: 'string',
      sandbox: 'object',
      containers: 'array',
      diskBytes: 'integer',
      lastFailure: 'string',
      limits: 'object',
    },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    async run(_, { caller, redactor }) {
      const { tenant, role, policy } = caller;
      const room = rooms.index.find(toRoomKey(caller));
      const diskBytes = await measureDiskUsage(room);
      const {
        name,
        image = 'Warroom’s base image',
        cpus,
        memory,
        pids,
        disk,
        tmp,
        workspace,
        network,
      } = resolveSandbox(role);
      const egress = network && { allow: network.allow.map(({ text }) => text), routes: network.routes };
      const networkText = !egress
        ? 'no network'
        : `a proxy to ${egress.allow.join(', ') || 'no host'}${egress.routes.map((each) => `, and $WARROOM_ROUTES/${each}`).join('')}`;
      const summary = room ? summarizeRoom(room) : { room: caller.room, state: 'new' };
      const diskUsageText = diskBytes === undefined ? '' : `, of which ${formatSize(diskBytes)} is used`;
      const { idleMs, retainMs } = policy.rooms;
      const lastFailure = redactor.redactText(room?.lastStartError);
      const lines = [
        `Room ${caller.room} of ${tenant} is ${summary.state}. Your role is ${role.name}.`,
        `Sandbox ${name} (${image}): CPUs ${cpus}, memory ${formatSize(memory)}, ${pids} processes, ${networkText}.`,
        `/workspace is ${workspace}, and may hold ${formatSize(disk)}${diskUsageText}.`,
        `Containers go after ${formatDuration(idleMs)} without use, and the files after ${formatDuration(retainMs)}.`,
        ...(lastFailure ? [`Its last start failed: ${lastFailure}`] : []),
      ];
      return successResult(lines.join('\n'), {
        tenant,
        ...summary,
        role: role.name,
        profile: role.profile,
        sandbox: { name, image, cpus, memory, pids, disk, tmp, workspace, network: egress ?? 'none' },
        containers:
          room?.containers.map(({ metadata, status }) => ({
            id: metadata.id,
            sandbox: metadata.sandbox,
            memoryBytes: status?.memoryBytes,
          })) ?? [],
        diskBytes,
        lastFailure,
        limits: policy.limits,
      });
    },
  });

  const closeTool = defineBuiltInTool({
    description:
      'Remove this room’s containers, which cancels what runs in them. The files stay unless deleteWorkspace is set.',
    input: {
      deleteWorkspace: z.boolean().default(false).describe('Also delete the room’s files, permanently.'),
    },
    output: { room: 'string', workspaceDeleted: 'boolean' },
    annotations: { ...DESTRUCTIVE_HINTS, idempotentHint: true },
    callClass: 'control',
    async run({ deleteWorkspace }, { caller }) {
      if (deleteWorkspace) assertWritable(caller.role);
      if (deleteWorkspace && rooms.usesBindMount)
        throw new Refusal(
          'permission_denied',
          'The workspace is the user’s own directory, so it cannot be deleted with the room.',
        );
      await rooms.close(toRoomKey(caller), deleteWorkspace, 'The room was closed.');
      const text = `Closed ${caller.room}. Its files are ${deleteWorkspace ? 'deleted' : 'kept'}.`;
      return successResult(text, { room: caller.room, workspaceDeleted: deleteWorkspace });
    },
  });

  return { room_info: infoTool, room_close: closeTool };
}
