/** Matches strings, comments and regular expressions, whose commas and brackets must not count. */
const LITERAL =
  /(['"`])(?:\\.|(?!\1)[^\\])*\1|\/\/.*|\/\*[^]*?\*\/|(?<==\s*)\/(?:\\.|[^\\/\n])+\//g;

/**
 * How many parameters a function declares. `fn.length` stops counting at the first default value,
 * so they are counted in the function's source. A function with a rest parameter has no fixed last
 * parameter, and for it this returns `fn.length`.
 */
export function countParameters(fn: (...args: never[]) => unknown): number {
  const source = Function.prototype.toString
    .call(fn)
    .replace(LITERAL, (literal) => (/^\/[/*]/.test(literal) ? '' : '0'));
  let list = '';
  let depth = 0;
  for (const character of source) {
    if (')]}'.includes(character)) depth--;
    if (character === ')' && depth === 0) break;
    if (depth === 1) list += character;
    if ('([{'.includes(character)) depth++;
  }
  if (list.includes('...')) return fn.length;
  return Math.max(fn.length, list.split(',').filter((parameter) => parameter.trim()).length);
}
