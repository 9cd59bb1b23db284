import { toCallContext } from './call.js';
import type { Context } from './context.js';
import { attemptAt, partitionNameAt } from './location.js';
import { objectWithMethod } from './options.js';
import { getProperty, isFunction } from './outcome.js';
import { printable } from './printable.js';

export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

/** A pino or winston logger, the console, or anything with methods like the console's. */
export type Logger = Readonly<Record<LogLevel, (...args: never[]) => unknown>>;

export const LOGGER = objectWithMethod('a logger', (value: Partial<Logger>) => value.warn);

/** The fields by which a line says which call it is about, and where in that call. */
export function callFieldsOf(context: Context): object {
  const { correlationId, operationKey } = context;
  const at = toCallContext(context);
  return { partition: partitionNameAt(at), correlationId, operationKey, attempt: attemptAt(at) };
}

/** The line breaks and terminal controls that JSON leaves as they are. */
const UNESCAPED_CONTROLS = /[\x7f-\x9f\u2028\u2029]/g;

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
    const line = `${JSON.stringify(message).slice(1, -1)} ${JSON.stringify(fields)}`;
    return log[level](line.replace(UNESCAPED_CONTROLS, printable));
  }
  return log[level](message, fields);
}
