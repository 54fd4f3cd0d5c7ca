import { basename } from 'node:path';
import { fieldsIn, type Format, NO_TIMEOUT, word } from './draft.ts';

const COMMAND = { description: word.optional(), command: word, cwd: word.optional() };

export const exocommand: Format = {
  name: 'exocommand',
  recognises: (config, file) =>
    basename(file) === '.exocommand' ||
    (fieldsIn(config).length > 0 && fieldsIn(config).every((each) => 'command' in each)),
  convert({ port, taskMode, ...commands }, draft) {
    draft.note(undefined, 'Each command is a separate tool. These tools replace listCommands and execute.');
    draft.note(undefined, NO_TIMEOUT);
    if (port !== undefined)
      draft.note(undefined, 'A policy does not set the port. Pass it to "warroom serve --port".');
    if (taskMode !== undefined)
      draft.note(undefined, 'Warroom has no taskMode: a client that supports tasks gets them.');
    for (const [name, value] of Object.entries(commands)) {
      const read = draft.read(COMMAND, value, name);
      if (read)
        draft.add('tools', name, {
          description: read.description,
          script: read.command,
          cwd: draft.folder(name, read.cwd),
        });
    }
  },
};
