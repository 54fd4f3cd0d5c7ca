/**
 * The revision of roomd's behavior. Increase it when roomd gains a request or a protection. It is part of every
 * sandbox's fingerprint, so new calls then go to new containers and not to those that an earlier release started.
 * The format of frames has its own version, which does not change.
 */
export const ROOMD_REVISION = 5;
