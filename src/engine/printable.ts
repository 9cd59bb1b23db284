const MAX_LENGTH = 128;

/**
 * Makes text from outside safe to put in a log line, a message or a header. It is cut to a bounded
 * length, and each character that is not printable ASCII is written as an escape, such as `\u000a`.
 */
export const printable = (text: string): string =>
  text
    .slice(0, MAX_LENGTH)
    .replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
