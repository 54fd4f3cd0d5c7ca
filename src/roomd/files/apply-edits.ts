/** Applies edits to a file's text, and gives new lines the line endings of the text around them. */
import { RequestError, type TextEdit } from '../../wire/requests.ts';
import { BYTE_ORDER_MARK } from '../../wire/text-encoding.ts';

/** The file size is limited because an edit holds several copies of the file in the room's memory. */
export const MAX_EDITED_BYTES = 8 * 1024 * 1024;

export function fileTooLargeError(): RequestError {
  return new RequestError(
    'invalid_arguments',
    'The file must be at most 8 MiB, both before and after the edit.',
  );
}

interface EditedText {
  text: string;
  replacements: number;
}
type CreateConflict = (reason: string) => RequestError;

/** Applies the edits in order, each to the result of the previous one. Throws a `RequestError` if one does not fit. */
export function applyEdits(text: string, edits: TextEdit[]): EditedText {
  let replacements = 0;
  for (const [index, edit] of edits.entries()) {
    const conflict: CreateConflict = (reason) =>
      new RequestError(
        'edit_conflict',
        `Edit ${index + 1} of ${edits.length}: ${reason} Nothing was changed.`,
      );
    const edited =
      'insertAtLine' in edit ? insertLines(text, edit, conflict) : replaceText(text, edit, conflict);
    if (edited.text.length > MAX_EDITED_BYTES) throw fileTooLargeError();
    text = edited.text;
    replacements += edited.replacements;
  }
  return { text, replacements };
}

const withLineEnding = (text: string, ending: string | undefined) =>
  ending === undefined ? text : text.replace(/\r?\n/g, ending);

/**
 * Returns a function that gives the ending of the line at a position, or of the last line that has one. It gives
 * `undefined` if no line has one. Positions must not decrease from one call to the next.
 */
function trackLineEndings(text: string): (position: number) => string | undefined {
  const lastNewline = text.lastIndexOf('\n');
  let newline = -1;
  return (position) => {
    if (lastNewline < 0) return undefined;
    if (newline < position) newline = position > lastNewline ? lastNewline : text.indexOf('\n', position);
    return text[newline - 1] === '\r' ? '\r\n' : '\n';
  };
}

function insertLines(
  text: string,
  { insertAtLine, newText }: Extract<TextEdit, { insertAtLine: number }>,
  conflict: CreateConflict,
): EditedText {
  const firstLineStart = text.startsWith(BYTE_ORDER_MARK) ? 1 : 0;
  let position = firstLineStart;
  for (let line = 1; line < insertAtLine; line++) {
    if (position === text.length)
      throw conflict(`insertAtLine can be at most ${line}, which adds to the end of the file.`);
    const newline = text.indexOf('\n', position);
    position = newline < 0 ? text.length : newline + 1;
  }
  const followsUnendedLine = position > firstLineStart && text[position - 1] !== '\n';
  const endedText = newText.endsWith('\n') ? newText : `${newText}\n`;
  const lines = followsUnendedLine ? `\n${newText || '\n'}` : endedText;
  const inserted = withLineEnding(lines, trackLineEndings(text)(position));
  return { text: text.slice(0, position) + inserted + text.slice(position), replacements: 1 };
}

function replaceText(
  text: string,
  { oldText, newText, replaceAll }: Extract<TextEdit, { oldText: string }>,
  conflict: CreateConflict,
): EditedText {
  // Line endings are disregarded only if oldText does not occur as it stands.
  const isExact = text.includes(oldText);
  const searched = isExact ? text : text.replaceAll('\r\n', '\n');
  const wanted = isExact ? oldText : oldText.replaceAll('\r\n', '\n');
  let count = 0;
  for (const positions = findPositions(searched, wanted); !positions.next().done;) count++;
  if (count === 0) throw conflict('oldText is not in the file.');
  if (!replaceAll && searched.indexOf(wanted) !== searched.lastIndexOf(wanted))
    throw conflict(`oldText occurs ${Math.max(count, 2)} times. Add the text around it, or set replaceAll.`);

  const toTextPosition = isExact ? (position: number) => position : trackRemovedReturns(text);
  const isLiteral = isExact && spellsOutLineEndings(oldText, newText);
  const findLineEnding = isLiteral ? undefined : trackLineEndings(text);
  const [withLf, withCrlf] = [withLineEnding(newText, '\n'), withLineEnding(newText, '\r\n')];
  const result = new TextBuilder();
  let copiedUpTo = 0;
  for (const position of findPositions(searched, wanted)) {
    const start = toTextPosition(position);
    const ending = findLineEnding?.(start);
    // A match that starts inside a CRLF takes the CR with it, which would otherwise be left behind or doubled.
    const splitsCrlf = text[start] === '\n' && text[start - 1] === '\r';
    const takesReturn = splitsCrlf && (!isLiteral || newText.startsWith('\r'));
    result.add(text.slice(copiedUpTo, takesReturn ? start - 1 : start));
    result.add(ending === undefined ? newText : ending === '\n' ? withLf : withCrlf);
    copiedUpTo = toTextPosition(position + wanted.length);
  }
  result.add(text.slice(copiedUpTo));
  return { text: result.build(), replacements: count };
}

/** Returns whether an edit is deliberate about line endings: it changes nothing else, or both of its texts have a CR. */
function spellsOutLineEndings(oldText: string, newText: string): boolean {
  return (
    oldText.replaceAll('\r', '') === newText.replaceAll('\r', '') ||
    (oldText.includes('\r') && newText.includes('\r'))
  );
}

function* findPositions(text: string, wanted: string): Generator<number> {
  for (
    let position = text.indexOf(wanted);
    position >= 0;
    position = text.indexOf(wanted, position + wanted.length)
  )
    yield position;
}

/**
 * Returns a function that converts a position in the LF form of `text` to the position in `text` itself. Positions must
 * not decrease from one call to the next.
 */
function trackRemovedReturns(text: string): (position: number) => number {
  let removedCount = 0;
  let nextCrlf = text.indexOf('\r\n');
  return (position) => {
    while (nextCrlf >= 0 && nextCrlf < position + removedCount) {
      removedCount++;
      nextCrlf = text.indexOf('\r\n', nextCrlf + 2);
    }
    return position + removedCount;
  };
}

/** Joins parts in batches, because millions of short strings would need many times the memory of their text. */
class TextBuilder {
  #joined = '';
  #parts: string[] = [];
  #length = 0;

  /** Throws a `RequestError` if the text becomes too long. */
  add(part: string): void {
    this.#length += part.length;
    if (this.#length > MAX_EDITED_BYTES) throw fileTooLargeError();
    this.#parts.push(part);
    if (this.#parts.length < 4096) return;
    this.#joined = this.build();
    this.#parts = [];
  }

  build(): string {
    return this.#joined + this.#parts.join('');
  }
}
