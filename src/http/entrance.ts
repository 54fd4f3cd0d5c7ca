import type { Request, Response } from 'express';
import type { Caller } from '../calls/caller.ts';
import type { Door } from './door.ts';
import type { Forwarder } from './forwarder.ts';

/** What a route knows about a request to a room once the request has been authenticated. */
export interface Arrival {
  caller: Caller;
  /** When the caller's token expires, in milliseconds since the epoch. */
  expiresAt: number;
  /**
   * Forwards the request if another replica owns the room. Resolves with true if it did, in which case the route has
   * nothing left to do. A route that has already parsed the request's body must pass it as `body`.
   */
  handOn: (body?: unknown) => Promise<boolean>;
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
export type Entrance = (request: Request, response: Response, room: string | undefined) => Promise<Arrival>;

/** The `forwardIfRemote` of a request that this replica always serves itself. */
export const SERVED_HERE = () => Promise.resolve(false);

/** Creates a request's `forwardIfRemote`. A gateway that runs without replicas has no `forwarder`. */
export function handingOn(
  forwarder: Forwarder | undefined,
  caller: Caller,
  request: Request,
  response: Response,
): Arrival['handOn'] {
  return forwarder ? (body) => forwarder.handOn(caller, request, response, body) : SERVED_HERE;
}

/** Creates the function that authenticates agents' requests on the public port, by their bearer tokens. */
export function publicEntrance(door: Door, forwarder: Forwarder | undefined): Entrance {
  return async (request, response, room) => {
    const { caller, expiresAt } = await door.enter(request, room);
    return {
      caller,
      expiresAt,
      handOn: handingOn(forwarder, caller, request, response),
    };
  };
}
