import type { Request, Response } from 'express';
import type { Caller } from '../calls/caller.ts';
import type { Door } from './door.ts';
import type { Forwarder } from './forwarder.ts';

/** A request that has been let in. */
export interface Arrival {
  caller: Caller;
  /** When its token runs out. */
  expiresAt: number;
  /** Resolves with true if another replica holds the room, and has answered. `body` is given where it has been parsed. */
  handOn: (body?: unknown) => Promise<boolean>;
  /** Where the request came through another replica, whose connection says nothing of the client's. */
  cancelled?: AbortSignal;
  stopping?: AbortSignal;
}

export type Entrance = (request: Request, response: Response, room: string | undefined) => Promise<Arrival>;

export const SERVED_HERE = () => Promise.resolve(false);

export function handingOn(
  forwarder: Forwarder | undefined,
  caller: Caller,
  request: Request,
  response: Response,
): Arrival['handOn'] {
  return forwarder ? (body) => forwarder.handOn(caller, request, response, body) : SERVED_HERE;
}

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
