// The errors of ioredis and node-redis have no code, and few have a name, so their messages decide.
// Patterns are anchored, since a message can quote a user's data.
import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';

const TRANSIENT_MESSAGES = [
  // The server is starting, running a script, failing over, moving a slot or full.
  /^(LOADING|BUSY) \w+ is /,
  /^(CLUSTERDOWN|MASTERDOWN|NOREPLICAS|TRYAGAIN) /,
  /^READONLY You can't write against a read only /,
  /^UNBLOCKED force unblock from blocking operation, instance state changed/,
  /^ERR max number of clients/,
  // Both clients
  /^Command (timed out|timeout during maintenance)/,
  /^Socket timeout.*Expecting data/,
  /^Too many Cluster redirections/,
  // ioredis
  /^Connection is closed\.$/,
  /^Command aborted due to connection close$/,
  /^Reached the max retries per request limit/,
  /^(Stream isn't writeable|Cluster isn't ready|Command cannot be queued) .*enableOfflineQueue/,
  /^(Failed to refresh slots cache|None of startup nodes is available|All sentinels are unreachable)/,
  /^WATCH was invalidated by a connection handoff/,
  // node-redis. If the program itself closed the client, the message is another.
  /^(Socket closed unexpectedly|Connection timeout|The client is offline|The queue is full)$/,
  /^Timeout waiting for a client/,
  /^(All the root nodes are unavailable|None of the sentinels are available)$/,
  /^(One \(or more\) of the watched keys has been changed|Client reconnected after WATCH)$/,
];

/** Whether this error itself is a transient one of a Redis client. */
export function isTransientRedisError(error: unknown): boolean {
  const message = textIn(error, 'message');
  // A command's timeout in node-redis 5 has no message and no name. Only its class tells.
  if (!message) return textIn(getProperty(error, 'constructor'), 'name') === 'TimeoutError';
  return TRANSIENT_MESSAGES.some((pattern) => pattern.test(message));
}
