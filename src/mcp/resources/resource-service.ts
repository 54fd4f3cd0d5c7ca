import {
  type ListResourcesResult,
  ProtocolError,
  ProtocolErrorCode,
  type ReadResourceResult,
  ResourceNotFoundError,
} from '@modelcontextprotocol/server';
import type { ToolDispatcher } from '../../calls/tool-dispatcher.ts';
import { type Caller, toRoomKey } from '../../calls/caller.ts';
import type { Action, CallContext } from '../../calls/tool.ts';
import { lookupMimeType } from '../../util/mime-type.ts';

import { formatSize } from '../../util/quantities.ts';
import type { RoomRegistry } from '../../rooms/room-registry.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import { successResult } from '../../tools/define-tool.ts';
import type { WorkspaceClient } from '../../tools/workspace/workspace-client.ts';
import { MAX_READ_BYTES } from '../../tools/workspace/read-tool.ts';
import { listPolicyResources, readPolicyResource } from './policy-resources.ts';
import { toProtocolError, rethrowUnknownTool } from '../results.ts';

const WORKSPACE_URI_PREFIX = 'workspace:///';
const PAGE_SIZE = 500;

export const WORKSPACE_FILE_TEMPLATE = {
  name: 'file',
  uriTemplate: `${WORKSPACE_URI_PREFIX}{+path}`,
  description: 'A file in the room’s workspace.',
};

/** Returns the file path in a `workspace:///` URI, or `undefined` if the URI has another scheme or is malformed. */
function parseWorkspaceUri(uri: string): string | undefined {
  try {
    return uri.startsWith(WORKSPACE_URI_PREFIX)
      ? decodeURIComponent(uri.slice(WORKSPACE_URI_PREFIX.length))
      : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Serves MCP resources: those that the policy defines, and the workspace's files. Files are listed and read as calls
 * of `workspace_list` and `workspace_read`, so the role must have those tools.
 */
export class ResourceService {
  constructor(
    private readonly dispatcher: ToolDispatcher,
    private readonly rooms: RoomRegistry,
    private readonly workspace: WorkspaceClient,
  ) {}

  /** Returns one page of resources. The policy's come first. Throws a `ProtocolError` if listing the files fails. */
  async list(caller: Caller, cursor: string | undefined, context: CallContext): Promise<ListResourcesResult> {
    if (cursor !== undefined && !/^\d{1,9}$/.test(cursor))
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, 'Invalid cursor');
    // Clients list resources when they connect, and that alone should not create a room.
    const hasWorkspace = this.rooms.index.find(toRoomKey(caller))?.workspace ?? this.rooms.usesBindMount;
    const policyResources = cursor === undefined ? listPolicyResources(caller.role).resources : [];
    const canListFiles =
      this.dispatcher.hasBuiltIn(caller, 'workspace_list') &&
      this.dispatcher.hasBuiltIn(caller, 'workspace_read');
    if (!hasWorkspace || !canListFiles) return { resources: policyResources };

    const skip = Number(cursor ?? 0);
    let page: ListResourcesResult = { resources: [] };
    const listFiles: Action = async (actionContext) => {
      const request = { path: '.', depth: 1024, skip, limit: PAGE_SIZE, filesOnly: true };
      const { entries, truncated } = await this.workspace.send(actionContext, 'list', request);
      const resources = entries.map(({ path: rawPath, size }) => {
        const path = actionContext.redactor.redactText(rawPath);
        const uri = WORKSPACE_URI_PREFIX + path.toWellFormed().split('/').map(encodeURIComponent).join('/');
        return { uri, name: path, size, mimeType: lookupMimeType(path) };
      });
      page = {
        resources: [...policyResources, ...resources],
        nextCursor: truncated ? String(skip + entries.length) : undefined,
      };
      return successResult('', {});
    };
    const result = await this.dispatcher.callBuiltIn(
      caller,
      'workspace_list',
      { path: '.', recursive: true },
      { ...context, unattended: true },
      listFiles,
    );
    if (result.data.status !== 'succeeded') throw toProtocolError(result);
    return page;
  }

  /** Returns a resource's contents. Throws a `ResourceNotFoundError`, or a `ProtocolError` if reading fails. */
  async read(
    caller: Caller,
    requestedUri: string,
    context: CallContext,
    redactor: Redactor,
  ): Promise<ReadResourceResult> {
    const policyContents = await readPolicyResource(this.dispatcher, caller, requestedUri, context, redactor);
    if (policyContents) return { contents: policyContents };
    const path = parseWorkspaceUri(requestedUri);
    const uri = path
      ? WORKSPACE_URI_PREFIX + redactor.redactText(requestedUri.slice(WORKSPACE_URI_PREFIX.length))
      : redactor.redactText(requestedUri);
    if (!path || !this.dispatcher.hasBuiltIn(caller, 'workspace_read')) throw new ResourceNotFoundError(uri);
    const args = { path, maxBytes: MAX_READ_BYTES };
    const result = await this.dispatcher
      .callBuiltIn(caller, 'workspace_read', args, context)
      .catch(rethrowUnknownTool);
    const { status, code, content, encoding, truncated } = result.data;
    if (code === 'not_found') throw new ResourceNotFoundError(uri);
    if (status !== 'succeeded') throw toProtocolError(result);
    if (truncated) {
      const message = `The file is larger than ${formatSize(MAX_READ_BYTES)}. Read it in parts with workspace_read.`;
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, message);
    }
    const body = encoding === 'utf8' ? { text: String(content) } : { blob: String(content) };
    return { contents: [{ uri, mimeType: lookupMimeType(path), ...body }] };
  }
}
