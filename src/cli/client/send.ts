import { buffer } from 'node:stream/consumers';
import { decodeText } from '../../policy/files/yaml-source.ts';
import { runCallCommand, type CallOptions } from './call.ts';

export type SendOptions = Omit<CallOptions, 'args'> & { to?: string; type?: string };

/** Runs `warroom send`: posts the text, or else standard input, to a room's channel. */
export async function runSendCommand(
  textArgument: string | undefined,
  { to, type, ...options }: SendOptions,
): Promise<void> {
  if (textArgument === undefined && process.stdin.isTTY)
    console.error('Type the message, and then Enter and Ctrl-D.');
  const text = textArgument ?? decodeText('The message', await buffer(process.stdin)).trimEnd();
  await runCallCommand('channel_post', { ...options, args: { text, to, type } });
}
