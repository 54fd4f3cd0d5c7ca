export function isPostgresUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//.test(text);
}

/** Returns a name for the database that is safe to print: its URL without the user, password or options. */
export function describePostgresUrl(url: string): string {
  const { host, pathname, search, hash } = URL.parse(url) ?? {};
  // An unescaped `/`, `?` or `#` in the password makes the parser read credentials as the host and the path. The `@`
  // then comes after the host, and no part of the URL is safe to print.
  return host && !`${pathname}${search}${hash}`.includes('@')
    ? `postgres://${host}${pathname}`
    : 'on PostgreSQL';
}
