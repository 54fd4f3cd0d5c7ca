import { basename } from 'node:path';
import { listChildMappings, type ImportFormat, NO_TIMEOUT_NOTE, lenientString } from '../policy-draft.ts';

const COMMAND_SHAPE = {
  description: lenientString.optional(),
  command: lenientString,
  cwd: lenientString.optional(),
};

export const exocommandFormat: ImportFormat = {
  name: 'exocommand',
  recognises: (config, file) =>
    basename(file) === '.exocommand' ||
    (listChildMappings(config).length > 0 && listChildMappings(config).every((each) => 'command' in each)),
  convert({ port, taskMode, ...commands }, draft) {
    draft.addNote(
      undefined,
      'Each command is a separate tool. These tools replace listCommands and execute.',
    );
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
    if (port !== undefined)
      draft.addNote(undefined, 'A policy does not set the port. Pass it to "warroom serve --port".');
    if (taskMode !== undefined)
      draft.addNote(undefined, 'Warroom has no taskMode: a client that supports tasks gets them.');
    for (const [name, value] of Object.entries(commands)) {
      const entry = draft.validate(COMMAND_SHAPE, value, name);
      if (entry)
        draft.addEntry('tools', name, {
          description: entry.description,
          script: entry.command,
          cwd: draft.convertCwd(name, entry.cwd),
        });
    }
  },
};
