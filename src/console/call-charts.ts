import type { MinuteTotals } from './admin-api.ts';
import { populateElement, h } from './dom.ts';
import { card, formatElapsed } from './components.ts';

const MINUTES = 60;
const svg = (
  tag: string,
  ...rest: Parameters<typeof populateElement> extends [unknown, ...infer Rest] ? Rest : never
) => populateElement(document.createElementNS('http://www.w3.org/2000/svg', tag), ...rest);

/** Renders a bar chart with one bar per minute. A bar's `errors` are drawn over it in the error color. */
function barChart(
  title: string,
  summary: string,
  bars: { value: number; errors?: number }[],
  format: (value: number) => string,
): HTMLElement {
  const maxValue = Math.max(1, ...bars.map(({ value }) => value));
  const bar = (index: number, value: number, className?: string) =>
    value > 0 &&
    svg(
      'rect',
      {
        class: className,
        x: index + 0.1,
        width: 0.8,
        y: 100 - Math.max(2, (100 * value) / maxValue),
        height: 100,
      },
      svg('title', {}, format(value)),
    );
  const graphic = svg(
    'svg',
    { viewBox: `0 0 ${MINUTES} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': summary },
    bars.map(({ value, errors = 0 }, index) => [bar(index, value), bar(index, errors, 'bad')]),
  );
  return card(
    title,
    h('p', {}, summary),
    graphic,
    h('div', { class: 'axis quiet' }, h('span', {}, 'an hour ago'), h('span', {}, 'now')),
  );
}

/** Renders the charts of call counts and mean durations for the last hour. */
export function callCharts(minutes: MinuteTotals[]): HTMLElement {
  const now = Math.max(Date.now() - (Date.now() % 60_000), ...minutes.map(({ at }) => at));
  const slots = Array.from({ length: MINUTES }, (_, index) =>
    minutes.filter(({ at }) => at === now - (MINUTES - 1 - index) * 60_000),
  );
  const sum = (totals: MinuteTotals[], key: Exclude<keyof MinuteTotals, 'at'>) =>
    totals.reduce((total, minute) => total + minute[key], 0);
  const mean = (totals: MinuteTotals[]) => sum(totals, 'totalMs') / (sum(totals, 'calls') || 1);
  const [lastHour, emptyText] = [slots.flat(), 'No calls in the last hour.'];
  return h(
    'div',
    { class: 'columns' },
    barChart(
      'Calls per minute',
      lastHour.length > 0
        ? `${sum(lastHour, 'calls')} in the last hour, of which ${sum(lastHour, 'errors')} did not succeed.`
        : emptyText,
      slots.map((slot) => ({ value: sum(slot, 'calls'), errors: sum(slot, 'errors') })),
      String,
    ),
    barChart(
      'Mean duration',
      lastHour.length > 0 ? `${formatElapsed(mean(lastHour))} over the last hour.` : emptyText,
      slots.map((slot) => ({ value: mean(slot) })),
      formatElapsed,
    ),
  );
}
