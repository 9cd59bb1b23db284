import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { eventually, reply, serveInTurn } from '../support.js';
import { drain, fileOf, openResponses, serveFile, slotsTaken } from './support.js';

const FILE = fileOf(5_000);
const OTHER = fileOf(5_000, 2);
const LONG_AGO = 'Mon, 01 Jan 2024 00:00:00 GMT';

const cutAt = (cutAfter, options?) => serveFile(FILE, { cutAfter, ...options });

/** A 206 that says it holds these bytes. */
const partial = (start, end, headers = { etag: '"v1"' }, size = FILE.length) =>
  reply(
    206,
    { 'content-range': `bytes ${start}-${end - 1}/${size}`, ...headers },
    FILE.subarray(start, end),
  );

export function describeResuming(quick) {
  describe('with resume', () => {
    async function download(steps, init = {}, idleMs = 60_000) {
      const { url, requests, server } = await serveInTurn(...steps);
      const open = openResponses(server);
      const api = quick(
        { stream: { resume: true, idleMs } },
        { retry: { retries: 2, delayMs: 0 } },
      );
      const result = await drain(await api.send(url, init));
      await eventually(() => expect([slotsTaken(api.policy), open.size]).toEqual([0, 0]));
      return { ...result, requests };
    }

    it('a download arrives whole, though it is cut more often than there are retries', async () => {
      const { bytes, error, requests } = await download([cutAt(1_000)]);
      expect([error, bytes.equals(FILE)]).toEqual([undefined, true]);
      expect(requests.map(({ headers }) => [headers.range, headers['if-range']])).toEqual([
        [undefined, undefined],
        ...[1, 2, 3, 4].map((n) => [`bytes=${n}000-`, '"v1"']),
      ]);
    });

    const dated = { headers: { 'last-modified': LONG_AGO } };
    const justModified = { 'last-modified': LONG_AGO, date: LONG_AGO };
    const fresh = { headers: { ...justModified, etag: '"v1"' } };
    const datedTag = (radix) => `"${(Date.parse(LONG_AGO) / 1_000).toString(radix)}-1388"`;
    const settled = { headers: { 'last-modified': LONG_AGO, etag: datedTag(16) } };
    it.each([
      ['a stall', [serveFile(FILE, { stallAfter: 100 }), serveFile(FILE)], 100],
      ['a 503 on the way', [cutAt(100), 503, serveFile(FILE)]],
      ['an old date as the validator', [cutAt(100, dated), serveFile(FILE, dated)]],
      ['a new file, whose tag is no date', [cutAt(100, fresh), serveFile(FILE, fresh)]],
      ['a tag made of an old date', [cutAt(100, settled), serveFile(FILE, settled)]],
      ['a server that ignores Range', [cutAt(100), serveFile(FILE, { ranges: false })]],
      ['a range that starts too early', [cutAt(100), partial(50, 5_000)]],
      ['a range that ends too early', [cutAt(100), partial(100, 200), serveFile(FILE)]],
    ])('it goes on in spite of %s', async (_name, steps, idleMs) => {
      const { bytes, error } = await download(steps, {}, idleMs);
      expect([error, bytes.equals(FILE)]).toEqual([undefined, true]);
    });

    it.each([
      ['honours', true],
      ['then ignores', false],
    ])("the caller's own range is kept, by a server that %s it", async (_name, ranges) => {
      const steps = [cutAt(100), serveFile(FILE, { ranges })];
      const { bytes, requests } = await download(steps, { headers: { range: 'bytes=1000-1999' } });
      expect(bytes.equals(FILE.subarray(1_000, 2_000))).toBe(true);
      expect(requests[1].headers.range).toBe('bytes=1100-1999');
    });

    it('a chunked body that is cut after its last byte is whole', async () => {
      const unended = (request, response) => {
        response.writeHead(200, { etag: '"v1"' }).write(FILE);
        setTimeout(() => request.socket.destroy(), 30);
      };
      const { bytes, error } = await download([
        unended,
        reply(416, { 'content-range': 'bytes */5000' }),
      ]);
      expect([error, bytes.equals(FILE)]).toEqual([undefined, true]);
    });

    it('a range out of a whole of unknown size is not taken for all the rest', async () => {
      const unsized = (request, response) =>
        response.writeHead(200, { etag: '"v1"' }).write(FILE.subarray(0, 100), () => {
          request.socket.end();
        });
      const { bytes, error } = await download([
        unsized,
        partial(100, 200, undefined, '*'),
        partial(200, 5_000, undefined, '*'),
        reply(416, { 'content-range': 'bytes */5000' }),
      ]);
      expect([error, bytes.equals(FILE)]).toEqual([undefined, true]);
    });

    it.each([
      ['another version', serveFile(OTHER, { headers: { etag: '"v2"' } })],
      ['a part of another version', partial(100, 5_000, { etag: '"v2"' })],
      ['a part with no validator', partial(100, 5_000, {})],
      ['a part of another size', partial(100, 5_000, undefined, 6_000)],
      ['a later part', partial(200, 5_000)],
    ])('it fails, with nothing spliced, on %s', async (_name, answer) => {
      const { bytes, error, requests } = await download([cutAt(100), answer]);
      expect(error.code).toBe('LORIKEET_CANNOT_RESUME');
      expect([bytes.equals(FILE.subarray(0, 100)), requests.length]).toEqual([true, 2]);
    });

    it.each([
      [404, 2],
      [503, 3],
    ])('it fails, with no error page in the body, on a %i', async (status, sends) => {
      const { bytes, error, requests } = await download([cutAt(100), status]);
      expect(error).toBeDefined();
      expect([bytes.length, requests.length]).toEqual([100, sends]);
    });

    const zipped = { etag: '"v1"', 'content-encoding': 'gzip' };
    it.each([
      ['no validator', () => cutAt(100, { headers: {} })],
      ['a weak tag', () => cutAt(100, { headers: { etag: 'W/"1"', 'last-modified': LONG_AGO } })],
      [
        'a recent date',
        () => cutAt(100, { headers: { 'last-modified': new Date().toUTCString() } }),
      ],
      ...[10, 16, 36].map((radix) => [
        `a tag made of the current second, in base ${radix}`,
        () => cutAt(100, { headers: { ...justModified, etag: datedTag(radix) } }),
      ]),
      ['no ranges', () => cutAt(100, { headers: { etag: '"1"', 'accept-ranges': 'none' } })],
      // A stall: a cut could overtake the first decoded byte, and the attempt would be made afresh.
      [
        'an encoding',
        () => serveFile(gzipSync(FILE), { stallAfter: 2_000, headers: zipped }),
        {},
        100,
      ],
      ['another method', () => cutAt(100), { method: 'PUT' }],
    ])('a body with %s is not asked for again', async (_name, answer, init, idleMs) => {
      const { error, requests } = await download([answer()], init, idleMs);
      expect(error).toBeDefined();
      expect(error.code).not.toBe('LORIKEET_CANNOT_RESUME');
      expect(requests).toHaveLength(1);
    });
  });
}
