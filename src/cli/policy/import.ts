import { FORMAT_NAMES, formatNamed, importConfig } from '../../importers/index.ts';
import { formatNote } from '../../importers/render.ts';
import { UsageError } from '../options.ts';

export interface ImportCommandOptions {
  from?: string;
  program?: string;
  project?: string;
  image?: string;
}

/** Runs `warroom import`: converts another program's configuration to a policy, and prints it. */
export async function runImportCommand(path: string, options: ImportCommandOptions): Promise<void> {
  const from = options.from === undefined ? undefined : formatNamed(options.from);
  if (options.from !== undefined && !from) throw new UsageError(`--from takes one of: ${FORMAT_NAMES}.`);
  const { text, notes } = await importConfig(path, { ...options, from });
  for (const note of notes) console.error(`${path}: ${formatNote(note)}`);
  process.stdout.write(text);
}
