import axios from 'axios';
import MockAdapter from 'axios-mock-adapter';
import { resilientAxios } from 'lorikeet/axios';
import { expect, it } from 'vitest';
import { quickPolicy } from '../../axios/support.js';
import { errorOf, serveInTurn } from '../../http/support.js';

function mocked(options) {
  const api = axios.create({ proxy: false });
  const mock = new MockAdapter(api);
  resilientAxios(api, { policy: quickPolicy(), ...options });
  return { api, mock };
}

it.each(['networkErrorOnce', 'timeoutOnce', 'abortRequestOnce'])(
  '%s is retried, but not for a POST',
  async (fault) => {
    const { api, mock } = mocked();
    mock.onGet('/a')[fault]().onGet('/a').reply(200, 'fine');
    mock.onPost('/a')[fault]().onPost('/a').reply(200, 'fine');
    expect((await api.get('/a')).data).toBe('fine');
    expect(axios.isAxiosError(await errorOf(api.post('/a')))).toBe(true);
    expect([mock.history.get.length, mock.history.post.length]).toEqual([2, 1]);
  },
);

it("each send of a PUT has the caller's form", async () => {
  const { api, mock } = mocked();
  mock.onPut('/a').replyOnce(503).onPut('/a').reply(204);
  const form = new FormData();
  form.append('file', new Blob(['pixels']));
  await api.put('/a', form);
  expect(mock.history.put.map(({ data }) => data === form)).toEqual([true, true]);
});

it('a form that has changed since the call began is sent as it was', async () => {
  const { api, mock } = mocked();
  const form = new FormData();
  form.append('a', 'first');
  mock.onPut('/a').replyOnce(() => (form.set('a', 'second'), [503]));
  mock.onPut('/a').reply(({ data }) => [200, data.get('a')]);
  expect((await api.put('/a', form)).data).toBe('first');
});

it("putForm's form reaches the mock as a form, and passes through whole each time", async () => {
  const { url, requests } = await serveInTurn(503, 200);
  const { api, mock } = mocked();
  mock.onPut().passThrough();
  await api.putForm(url, { a: 'b', c: Buffer.from('d') });
  expect(mock.history.put.map(({ data }) => `${data}`)).toEqual(Array(2).fill('[object FormData]'));
  expect({ ...requests[1], number: 1 }).toEqual(requests[0]);
  const form = await new Response(requests[1].body, requests[1]).formData();
  expect(Object.fromEntries(form)).toEqual({ a: 'b', c: 'd' });
});
