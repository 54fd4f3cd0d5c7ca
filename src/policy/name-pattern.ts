/** Matches a valid name for a tenant, a room, a role or a sandbox. */
export const NAME_PATTERN = /^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$/;
/** Describes `NAME_PATTERN`, for use in error messages. */
export const NAME_RULE =
  'up to 63 letters, digits, dots, dashes and underscores, starting with a letter or digit';
