import { z } from 'zod';
import { Refusal } from '../errors.ts';
import { builtIn, CHANGES, succeeded } from './built-in.ts';
import { pathArgument, type WorkspaceAccess } from './workspace-access.ts';

const text = z
  .string()
  .refine((value) => value.isWellFormed(), 'holds half of a surrogate pair, which UTF-8 cannot carry');
const file = pathArgument.describe('The file, relative to the workspace root.');

/** Decodes base64 or throws a `Refusal`. Node's decoder alone skips invalid characters, which corrupts the file. */
function decodeBase64(content: string): Buffer {
  const compact = content.replace(/\s/g, '');
  const bytes = Buffer.from(compact, 'base64');
  if (bytes.toString('base64').replace(/=*$/, '') === compact.replace(/={1,2}$/, '')) return bytes;
  throw new Refusal('invalid_arguments', '"content" is not base64.');
}

export function writingTools(workspace: WorkspaceAccess) {
  const write = builtIn({
    description:
      'Write a file in the workspace, creating its parent directories. The file changes atomically.',
    input: {
      path: file,
      content: text,
      encoding: z.enum(['utf8', 'base64']).default('utf8'),
      append: z.boolean().default(false).describe('Add to the end of the file.'),
      executable: z.boolean().optional().describe('By default, an existing file keeps its mode.'),
    },
    output: { path: 'string', size: 'integer', created: 'boolean' },
    annotations: CHANGES,
    unaudited: ['content'],
    async run({ content, encoding, ...request }, context) {
      const path = context.redactor.text(request.path);
      const bytes = encoding === 'base64' ? decodeBase64(content) : Buffer.from(content);
      const { size, created } = await workspace.ask(context, 'write', request, bytes);
      return succeeded(`${created ? 'Created' : 'Wrote'} ${path} (${size} bytes).`, { path, size, created });
    },
  });

  const edit = builtIn({
    description: 'Replace exact text in a file. The edits apply in order, and either all of them do or none.',
    input: {
      path: file,
      edits: z
        .array(
          z.strictObject({
            oldText: text.min(1).describe('Must occur exactly once, unless replaceAll is set.'),
            newText: text,
            replaceAll: z.boolean().optional(),
          }),
        )
        .min(1)
        .max(100),
    },
    output: { path: 'string', size: 'integer', replacements: 'integer' },
    annotations: CHANGES,
    unaudited: ['edits'],
    async run({ path, edits }, context) {
      const { size, replacements } = await workspace.ask(
        context,
        'edit',
        { path },
        Buffer.from(JSON.stringify(edits)),
      );
      const shown = context.redactor.text(path);
      return succeeded(`Edited ${shown}. Replacements: ${replacements}.`, {
        path: shown,
        size,
        replacements,
      });
    },
  });

  const remove = builtIn({
    description:
      'Delete a file, a symlink or a directory in the workspace. A symlink’s target is not deleted.',
    input: {
      path: pathArgument.describe('Relative to the workspace root.'),
      recursive: z.boolean().default(false).describe('Delete a directory and everything in it.'),
    },
    output: { path: 'string', deleted: 'integer' },
    annotations: CHANGES,
    async run(request, context) {
      const { deleted } = await workspace.ask(context, 'delete', request);
      const path = context.redactor.text(request.path);
      return succeeded(`Deleted ${path}${deleted > 1 ? ` (${deleted} entries)` : ''}.`, { path, deleted });
    },
  });

  return { workspace_write: write, workspace_edit: edit, workspace_delete: remove };
}
