import { z } from 'zod';
import { Refusal } from '../../errors.ts';
import { defineBuiltInTool, DESTRUCTIVE_HINTS, successResult } from '../define-tool.ts';
import { workspacePathSchema, type WorkspaceClient } from './workspace-client.ts';

const wellFormedTextSchema = z
  .string()
  .refine((value) => value.isWellFormed(), 'holds half of a surrogate pair, which UTF-8 cannot carry');
const filePathSchema = workspacePathSchema.describe('The file, relative to the workspace root.');

const editSchema = z
  .strictObject({
    oldText: wellFormedTextSchema
      .min(1)
      .optional()
      .describe('The text to replace. Must occur exactly once, unless replaceAll is set.'),
    newText: wellFormedTextSchema,
    replaceAll: z.boolean().optional(),
    insertAtLine: z
      .int()
      .min(1)
      .optional()
      .describe(
        'Instead of oldText: insert newText as whole lines before this line. The last line plus 1 appends.',
      ),
  })
  .refine(
    ({ oldText, insertAtLine }) => (oldText === undefined) !== (insertAtLine === undefined),
    'must have either "oldText" or "insertAtLine", and not both',
  )
  .refine(
    ({ replaceAll, insertAtLine }) => !replaceAll || insertAtLine === undefined,
    'cannot have "replaceAll" with "insertAtLine"',
  );

/** Decodes base64 or throws a `Refusal`. Node's decoder alone skips invalid characters, which corrupts the file. */
function decodeBase64(content: string): Buffer {
  const compact = content.replace(/\s/g, '');
  const bytes = Buffer.from(compact, 'base64');
  if (bytes.toString('base64').replace(/=*$/, '') === compact.replace(/={1,2}$/, '')) return bytes;
  throw new Refusal('invalid_arguments', '"content" is not base64.');
}

export function createWorkspaceWriteTools(workspace: WorkspaceClient) {
  const writeTool = defineBuiltInTool({
    description:
      'Write a file in the workspace, creating its parent directories. The file changes atomically.',
    input: {
      path: filePathSchema,
      content: wellFormedTextSchema,
      encoding: z.enum(['utf8', 'base64']).default('utf8'),
      append: z
        .boolean()
        .default(false)
        .describe('Add to the end of the file. Text gets the file’s encoding.'),
      executable: z.boolean().optional().describe('By default, an existing file keeps its mode.'),
    },
    output: { path: 'string', size: 'integer', created: 'boolean' },
    annotations: DESTRUCTIVE_HINTS,
    unauditedArgs: ['content'],
    async run({ content, encoding, ...request }, context) {
      const path = context.redactor.redactText(request.path);
      const bytes = encoding === 'base64' ? decodeBase64(content) : Buffer.from(content);
      const { size, created } = await workspace.send(
        context,
        'write',
        { ...request, isText: encoding === 'utf8' },
        bytes,
      );
      return successResult(`${created ? 'Created' : 'Wrote'} ${path} (${size} bytes).`, {
        path,
        size,
        created,
      });
    },
  });

  const editTool = defineBuiltInTool({
    description:
      'Replace exact text in a file, or insert lines. The edits apply in order, and either all of them do or none. ' +
      'The file keeps its encoding and its line endings.',
    input: {
      path: filePathSchema,
      edits: z.array(editSchema).min(1).max(100),
    },
    output: { path: 'string', size: 'integer', replacements: 'integer' },
    annotations: DESTRUCTIVE_HINTS,
    unauditedArgs: ['edits'],
    async run({ path, edits }, context) {
      const { size, replacements } = await workspace.send(
        context,
        'edit',
        { path },
        Buffer.from(JSON.stringify(edits)),
      );
      const redactedPath = context.redactor.redactText(path);
      return successResult(`Edited ${redactedPath}. Replacements: ${replacements}.`, {
        path: redactedPath,
        size,
        replacements,
      });
    },
  });

  const deleteTool = defineBuiltInTool({
    description:
      'Delete a file, a symlink or a directory in the workspace. A symlink’s target is not deleted.',
    input: {
      path: workspacePathSchema.describe('Relative to the workspace root.'),
      recursive: z.boolean().default(false).describe('Delete a directory and everything in it.'),
    },
    output: { path: 'string', deleted: 'integer' },
    annotations: DESTRUCTIVE_HINTS,
    async run(request, context) {
      const { deleted } = await workspace.send(context, 'delete', request);
      const path = context.redactor.redactText(request.path);
      return successResult(`Deleted ${path}${deleted > 1 ? ` (${deleted} entries)` : ''}.`, {
        path,
        deleted,
      });
    },
  });

  return { workspace_write: writeTool, workspace_edit: editTool, workspace_delete: deleteTool };
}
