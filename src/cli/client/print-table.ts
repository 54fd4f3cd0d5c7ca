/** Escapes control characters. A room chooses its file names, and must not be able to control the user's terminal. */
function escapeControlCharacters(text: string): string {
  return text.replace(
    /\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

export function printTable(rows: string[][]): void {
  const widths =
    rows[0]?.map((_, column) =>
      rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0),
    ) ?? [];
  for (const row of rows)
    console.log(
      row
        .map((cell, column) => escapeControlCharacters(cell).padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
}
