import { objectWithMethod } from './options.js';
import { getProperty, isFunction } from './outcome.js';

export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

/** A pino or winston logger, the console, or anything with methods like the console's. */
export type Logger = Readonly<Record<LogLevel, (...args: never[]) => unknown>>;

export const LOGGER = objectWithMethod('a logger', (value: Partial<Logger>) => value.warn);

/**
 * Writes one structured line, in the form that this logger understands. Returns what the logger
 * does, so that an async one's failure can be handled.
 */
export function writeLog(
  logger: Logger,
  level: LogLevel,
  message: string,
  fields: object,
): unknown {
  const log = logger as Record<LogLevel, (...args: unknown[]) => unknown>;
  // pino takes the fields first.
  if (isFunction(getProperty(logger, 'bindings'))) return log[level](fields, message);
  // winston drops the fields that follow a message with a `%s` in it.
  if (getProperty(logger, 'transports')) return log[level]({ ...fields, message });
  // The console would spread an object over many lines. JSON also escapes a line break in a name.
  if (isFunction(getProperty(logger, 'groupEnd'))) {
    return log[level](`${JSON.stringify(message).slice(1, -1)} ${JSON.stringify(fields)}`);
  }
  return log[level](message, fields);
}
