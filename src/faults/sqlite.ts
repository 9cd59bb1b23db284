import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';

const SQLITE_BUSY = 5;
const SQLITE_LOCKED = 6;

/** Whether this error itself says that a SQLite database or table is in use by another. */
export function isBusySqliteError(error: unknown): boolean {
  const code = textIn(error, 'code');
  if (code !== 'ERR_SQLITE_ERROR') return /^SQLITE_(BUSY|LOCKED)(_|$)/.test(code);
  // node:sqlite gives the extended result code, whose low byte is the primary one.
  const extended = getProperty(error, 'errcode');
  return typeof extended === 'number' && [SQLITE_BUSY, SQLITE_LOCKED].includes(extended & 0xff);
}
