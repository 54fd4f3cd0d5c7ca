import { ask, withQuery } from './api.ts';
import { h } from './dom.ts';
import { card, live, state } from './parts.ts';

const KEPT_CHARACTERS = 500_000;

interface Page {
  status: string;
  text: string;
  offset: number;
  nextOffset: number;
  more: boolean;
}

/** Removes `characters` characters from the start of `screen`, without leaving half of a surrogate pair. */
function dropStart(screen: HTMLElement, characters: number): void {
  for (let left = characters; left > 0 && screen.firstChild;) {
    const text = screen.firstChild.textContent ?? '';
    if (text.length <= left) screen.firstChild.remove();
    else screen.firstChild.textContent = text.slice(left).replace(/^[\uDC00-\uDFFF]/, '');
    left -= text.length;
  }
}

/** Renders an operation's stdout and stderr, starting with the last page of each, and polls for more. */
export function outputCard(room: string, operation: string): HTMLElement {
  const screen = h('pre', { tabindex: 0, 'aria-label': 'Output', hidden: true });
  const offsets: Record<string, number | undefined> = {};
  let [status, ended] = ['running', false];

  const show = (text: string, kind: string | undefined) => {
    const atEnd = screen.scrollHeight - screen.scrollTop - screen.clientHeight < 40;
    screen.hidden = false;
    screen.append(h('span', { class: kind }, text));
    dropStart(screen, screen.textContent.length - KEPT_CHARACTERS);
    if (atEnd) screen.scrollTop = screen.scrollHeight;
  };
  const load = async () => {
    const wasOver = status !== 'running';
    let more = false;
    for (const stream of ended ? [] : ['stdout', 'stderr']) {
      const page = await ask<Page>(
        withQuery(`${room}/operations/${encodeURIComponent(operation)}/output`, {
          stream,
          offset: offsets[stream],
        }),
      );
      if (page.offset > (offsets[stream] ?? 0))
        show(`[${page.offset - (offsets[stream] ?? 0)} bytes of ${stream} omitted]\n`, 'quiet');
      if (page.text) show(page.text, stream === 'stderr' ? 'warn' : undefined);
      offsets[stream] = page.nextOffset;
      status = page.status;
      more ||= page.more;
    }
    // Output can arrive between the two requests, so stop only after a full poll that began after the operation ended.
    ended = wasOver && !more;
    return h('p', {}, state(status), ' ', h('code', {}, operation), screen.hidden && ' has printed nothing.');
  };
  return card('Output', live(load, 500), screen);
}
