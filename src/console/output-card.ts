import { fetchAdminJson, appendQuery } from './admin-api.ts';
import { h } from './dom.ts';
import { card, liveView, statusBadge } from './components.ts';

const MAX_SHOWN_CHARACTERS = 500_000;

interface OutputResponse {
  status: string;
  text: string;
  offset: number;
  nextOffset: number;
  more: boolean;
}

/** Removes `characters` characters from the start of `screen`, without leaving half of a surrogate pair. */
function trimStart(screen: HTMLElement, characters: number): void {
  for (let remaining = characters; remaining > 0 && screen.firstChild;) {
    const text = screen.firstChild.textContent ?? '';
    if (text.length <= remaining) screen.firstChild.remove();
    else screen.firstChild.textContent = text.slice(remaining).replace(/^[\uDC00-\uDFFF]/, '');
    remaining -= text.length;
  }
}

/** Renders an operation's stdout and stderr, starting with the last page of each, and polls for more. */
export function outputCard(roomPath: string, operationId: string): HTMLElement {
  const screen = h('pre', { tabindex: 0, 'aria-label': 'Output', hidden: true });
  const offsets: Record<string, number | undefined> = {};
  let [status, isComplete] = ['running', false];

  const appendText = (text: string, className: string | undefined) => {
    const isScrolledToEnd = screen.scrollHeight - screen.scrollTop - screen.clientHeight < 40;
    screen.hidden = false;
    screen.append(h('span', { class: className }, text));
    trimStart(screen, screen.textContent.length - MAX_SHOWN_CHARACTERS);
    if (isScrolledToEnd) screen.scrollTop = screen.scrollHeight;
  };
  const load = async () => {
    const hadEnded = status !== 'running';
    let hasMore = false;
    for (const stream of isComplete ? [] : ['stdout', 'stderr']) {
      const page = await fetchAdminJson<OutputResponse>(
        appendQuery(`${roomPath}/operations/${encodeURIComponent(operationId)}/output`, {
          stream,
          offset: offsets[stream],
        }),
      );
      if (page.offset > (offsets[stream] ?? 0))
        appendText(`[${page.offset - (offsets[stream] ?? 0)} bytes of ${stream} omitted]\n`, 'quiet');
      if (page.text) appendText(page.text, stream === 'stderr' ? 'warn' : undefined);
      offsets[stream] = page.nextOffset;
      status = page.status;
      hasMore ||= page.more;
    }
    // Output can arrive between the two requests, so stop only after a full poll that began after the operation ended.
    isComplete = hadEnded && !hasMore;
    return h(
      'p',
      {},
      statusBadge(status),
      ' ',
      h('code', {}, operationId),
      screen.hidden && ' has printed nothing.',
    );
  };
  return card('Output', liveView(load, 500), screen);
}
