export function isPostgresUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//.test(text);
}

/** Names the database without its user, password or options. */
export function describePostgres(url: string): string {
  const { host, pathname, search, hash } = URL.parse(url) ?? {};
  // A `/`, `?` or `#` in a password that is not escaped ends the host early, and puts the password in its place.
  return host && !`${pathname}${search}${hash}`.includes('@')
    ? `postgres://${host}${pathname}`
    : 'on PostgreSQL';
}
