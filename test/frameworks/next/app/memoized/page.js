import { handleTransientHttp, resilientFetch, retry } from 'lorikeet';
import { connection } from 'next/server';

// No timeout, so nothing gives these requests a signal.
const policy = retry({ handle: handleTransientHttp() });
const api = resilientFetch({ policy });

const CALLS = {
  url: (url) => api(url),
  request: (url) => api(new Request(url, { headers: { 'x-tenant': 'a' } })),
  'request-with-timeouts': (url) => resilientFetch()(new Request(url)),
  twice: (url) => api(url).then(() => api(url)),
  action: (url) => policy.execute(({ signal }) => fetch(url, { signal })),
  'action-without-signal': (url) => policy.execute(() => fetch(url)),
};

export default async function Page({ searchParams }) {
  await connection();
  const { call, url } = await searchParams;
  const response = await CALLS[call](url);
  return <p>{`status ${response.status}`}</p>;
}
