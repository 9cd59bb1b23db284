import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';
import { soundsPermanent } from './network.js';

/**
 * Whether this error itself is a transient one of KafkaJS. When KafkaJS has used up its own retries,
 * it throws an error that is not `retriable`, whose cause is.
 */
export function isTransientKafkaError(error: unknown): boolean {
  const name = textIn(error, 'name');
  const message = textIn(error, 'message');
  // Calls that waited behind another's attempt to connect get this, which is not marked.
  if (name === 'KafkaJSLockTimeout') return true;
  if (!name.startsWith('KafkaJS') || getProperty(error, 'retriable') !== true) return false;
  // The mark is the default, so a bad certificate has it too, as does a producer that the program
  // has not connected.
  if (name === 'KafkaJSConnectionError') return !soundsPermanent(message);
  return message !== 'The producer is disconnected';
}
