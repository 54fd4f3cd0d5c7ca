export function isPostgresUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//.test(text);
}

/** Names the database without its user, password or options. */
export function describePostgres(url: string): string {
  const { host, pathname } = URL.parse(url) ?? {};
  return host ? `postgres://${host}${pathname}` : 'on PostgreSQL';
}
