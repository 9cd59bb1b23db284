import { Console } from 'node:console';
import { Writable } from 'node:stream';
import pino from 'pino';
import winston from 'winston';

/** A real logger made by `create(stream)`, and the lines that it has written. */
export function capture(create, parse) {
  let text = '';
  const stream = new Writable({
    write(chunk, _encoding, done) {
      text += chunk;
      done();
    },
  });
  return { logger: create(stream), lines: () => text.split('\n').slice(0, -1).map(parse) };
}

export function pinoLogger(level = 'debug') {
  const options = { level, base: null, timestamp: false, messageKey: 'message' };
  const formatters = { level: (label) => ({ level: label }) };
  return capture(
    (stream) => pino({ ...options, formatters }, stream).child({}),
    (line) => JSON.parse(line),
  );
}

export function winstonLogger(level = 'debug') {
  const create = (stream) =>
    winston.createLogger({ level, transports: [new winston.transports.Stream({ stream })] });
  return capture(
    (stream) => create(stream).child({}),
    (line) => JSON.parse(line),
  );
}

export function consoleLogger() {
  const { logger, lines } = capture(
    (stream) => new Console(stream),
    (line) => /^(.*?) (\{".*)$/.exec(line),
  );
  const levels = [];
  for (const level of ['debug', 'info', 'warn', 'error']) {
    const write = logger[level];
    logger[level] = (...args) => (levels.push(level), write(...args));
  }
  const parse = ([, message, json], i) => ({ level: levels[i], message, ...JSON.parse(json) });
  return { logger, lines: () => lines().map(parse) };
}

/** A logger of no known kind, which keeps the fields of each line in `lines`. */
export function plainLogger() {
  const lines = [];
  const write = (message, fields) => void lines.push({ message, ...fields });
  return { lines, logger: { debug: write, info: write, warn: write, error: write } };
}
