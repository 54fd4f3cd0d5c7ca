import {
  type ListResourcesResult,
  ProtocolError,
  ProtocolErrorCode,
  type ReadResourceResult,
  ResourceNotFoundError,
} from '@modelcontextprotocol/server';
import type { Calls } from '../calls/calls.ts';
import { type Caller, roomOf } from '../calls/caller.ts';
import type { Action, CallContext } from '../calls/tool.ts';
import { mimeTypeOf } from '../policy/media.ts';

import { formatSize } from '../policy/quantities.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { succeeded } from '../tools/built-in.ts';
import type { WorkspaceAccess } from '../tools/workspace-access.ts';
import { MAX_READ_BYTES } from '../tools/workspace-read.ts';
import { listPolicyResources, readPolicyResource } from './policy-resources.ts';
import { asProtocolError, rethrowUnknownTool } from './results.ts';

const SCHEME = 'workspace:///';
const PAGE = 500;

export const FILE_TEMPLATE = {
  name: 'file',
  uriTemplate: `${SCHEME}{+path}`,
  description: 'A file in the room’s workspace.',
};

/** Returns the file path in a `workspace:///` URI, or `undefined` if the URI has another scheme or is malformed. */
function pathOf(uri: string): string | undefined {
  try {
    return uri.startsWith(SCHEME) ? decodeURIComponent(uri.slice(SCHEME.length)) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Serves MCP resources: those that the policy defines, and the workspace's files. Files are listed and read as calls
 * of `workspace_list` and `workspace_read`, so the role must have those tools.
 */
export class Resources {
  constructor(
    private readonly calls: Calls,
    private readonly rooms: Rooms,
    private readonly workspace: WorkspaceAccess,
  ) {}

  /** Returns one page of resources. The policy's come first. Throws a `ProtocolError` if listing the files fails. */
  async list(caller: Caller, cursor: string | undefined, context: CallContext): Promise<ListResourcesResult> {
    if (cursor !== undefined && !/^\d{1,9}$/.test(cursor))
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, 'Invalid cursor');
    // Clients list resources when they connect, and that alone should not create a room.
    const exists = this.rooms.index.find(roomOf(caller))?.workspace ?? this.rooms.onOwnFolder;
    const own = cursor === undefined ? listPolicyResources(caller.role).resources : [];
    const mayList =
      this.calls.hasBuiltIn(caller, 'workspace_list') && this.calls.hasBuiltIn(caller, 'workspace_read');
    if (!exists || !mayList) return { resources: own };

    const skip = Number(cursor ?? 0);
    let page: ListResourcesResult = { resources: [] };
    const listFiles: Action = async (action) => {
      const request = { path: '.', depth: 1024, skip, limit: PAGE, filesOnly: true };
      const { entries, truncated } = await this.workspace.ask(action, 'list', request);
      const resources = entries.map(({ path: written, size }) => {
        const path = action.redactor.text(written);
        const uri = SCHEME + path.toWellFormed().split('/').map(encodeURIComponent).join('/');
        return { uri, name: path, size, mimeType: mimeTypeOf(path) };
      });
      page = {
        resources: [...own, ...resources],
        nextCursor: truncated ? String(skip + entries.length) : undefined,
      };
      return succeeded('', {});
    };
    const result = await this.calls.callBuiltIn(
      caller,
      'workspace_list',
      { path: '.', recursive: true },
      { ...context, unattended: true },
      listFiles,
    );
    if (result.data.status !== 'succeeded') throw asProtocolError(result);
    return page;
  }

  /** Returns a resource's contents. Throws a `ResourceNotFoundError`, or a `ProtocolError` if reading fails. */
  async read(
    caller: Caller,
    asked: string,
    context: CallContext,
    redactor: Redactor,
  ): Promise<ReadResourceResult> {
    const own = await readPolicyResource(this.calls, caller, asked, context, redactor);
    if (own) return { contents: own };
    const path = pathOf(asked);
    const uri = path ? SCHEME + redactor.text(asked.slice(SCHEME.length)) : redactor.text(asked);
    if (!path || !this.calls.hasBuiltIn(caller, 'workspace_read')) throw new ResourceNotFoundError(uri);
    const args = { path, maxBytes: MAX_READ_BYTES };
    const result = await this.calls
      .callBuiltIn(caller, 'workspace_read', args, context)
      .catch(rethrowUnknownTool);
    const { status, code, content, encoding, truncated } = result.data;
    if (code === 'not_found') throw new ResourceNotFoundError(uri);
    if (status !== 'succeeded') throw asProtocolError(result);
    if (truncated) {
      const message = `The file is larger than ${formatSize(MAX_READ_BYTES)}. Read it in parts with workspace_read.`;
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, message);
    }
    const body = encoding === 'utf8' ? { text: String(content) } : { blob: String(content) };
    return { contents: [{ uri, mimeType: mimeTypeOf(path), ...body }] };
  }
}
