import type { Request, Response } from 'express';
import type { Caller } from '../../calls/caller.ts';
import type { Authenticator } from './authenticator.ts';
import type { Forwarder } from '../peers/forwarder.ts';

/** What a route knows about a request to a room once the request has been authenticated. */
export interface AuthenticatedRequest {
  caller: Caller;
  /** When the caller's token expires, in milliseconds since the epoch. */
  expiresAt: number;
  /**
   * Forwards the request if another replica owns the room. Resolves with true if it did, in which case the route has
   * nothing left to do. A route that has already parsed the request's body must pass it as `body`.
   */
  forwardIfRemote: (body?: unknown) => Promise<boolean>;
  /**
   * Set only on a request that another replica forwarded. Aborts when that replica reports that the client has
   * disconnected, which the connection between the replicas cannot show.
   */
  cancelled?: AbortSignal;
  /** Set only on a request that another replica forwarded. Aborts when either replica is shutting down. */
  stopping?: AbortSignal;
}

/**
 * Authenticates a request to a room, or throws an `HttpError`. `room` is the name in the URL, if there is one.
 * Routes take this function as an argument, so that the same routes serve agents (`createAgentAuthentication`),
 * operators (`createAdminRoutes`) and other replicas (`PeerAuthenticator`).
 */
export type AuthenticateRequest = (
  request: Request,
  response: Response,
  room: string | undefined,
) => Promise<AuthenticatedRequest>;

/** The `forwardIfRemote` of a request that this replica always serves itself. */
export const neverForward = () => Promise.resolve(false);

/** Creates a request's `forwardIfRemote`. A gateway that runs without replicas has no `forwarder`. */
export function bindForwarder(
  forwarder: Forwarder | undefined,
  caller: Caller,
  request: Request,
  response: Response,
): AuthenticatedRequest['forwardIfRemote'] {
  return forwarder ? (body) => forwarder.forwardIfRemote(caller, request, response, body) : neverForward;
}

/** Creates the function that authenticates agents' requests on the public port, by their bearer tokens. */
export function createAgentAuthentication(
  authenticator: Authenticator,
  forwarder: Forwarder | undefined,
): AuthenticateRequest {
  return async (request, response, room) => {
    const { caller, expiresAt } = await authenticator.authenticateForRoom(request, room);
    return {
      caller,
      expiresAt,
      forwardIfRemote: bindForwarder(forwarder, caller, request, response),
    };
  };
}
