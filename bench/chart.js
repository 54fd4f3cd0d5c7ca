import { short } from './run.js';

const [WIDTH, LEFT, SPAN, ROW, TOP] = [720, 235, 415, 28, 40];

/**
 * Renders `{ label, ms, isWarroom }` bars as an SVG chart with a linear scale. The chart has its own background, so
 * it is readable on both light and dark pages.
 */
export function chartOf(bars) {
  const longest = Math.max(...bars.map(({ ms }) => ms));
  const rows = bars
    .toSorted((a, b) => a.ms - b.ms)
    .map(({ label, ms, isWarroom }, index) => {
      const [y, width] = [TOP + index * ROW, Math.max(2, Math.round((SPAN * ms) / longest))];
      return [
        `<text x="${LEFT - 10}" y="${y + 14}" text-anchor="end">${label}</text>`,
        `<rect x="${LEFT}" y="${y}" width="${width}" height="19" fill="${isWarroom ? '#1f6feb' : '#9aa4af'}"/>`,
        `<text x="${LEFT + width + 6}" y="${y + 14}">${short(ms)} ms</text>`,
      ].join('');
    });
  const height = TOP + bars.length * ROW + 8;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>`,
    `<text x="${LEFT}" y="24" font-weight="bold">Median time to run echo</text>`,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
